"""Which row of a table each of another library's estimates belongs in.

Only a difference between our two groups, in the outcome's own units, stands in the row of an
effect. Any other estimate has a row that says what it is.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from causalcombo.inputs.arguments import mentions
from causalcombo.report.foreign import Model
from causalcombo.report.result import Result, Term

# A regressor that is zero in all controls, and not in so many treated rows, is an interaction.
_NOT_BY_CHANCE = 20
_CENTRED = r"(center|scale|standardize)\([^:]*\)"


@dataclass(frozen=True)
class Effect:
    """The `row` of one of our fits, which compares the labels `one` and `zero` of a treatment."""

    row: str
    outcome: str
    treatment: str
    zero: Any
    one: Any
    instrumented: bool

    def level(self, name: str) -> str | None:
        """The level that a term is the dummy of, ``""`` for the column itself, or else None."""
        column = rf"""(?:{(n := re.escape(self.treatment))}|`{n}`|Q\(["']{n}["']\))"""
        dummy = rf"(?:{column}|C\({column}(?:,[^:]*)?\))(?:\[(?:T\.)?([^\]]*)\]|::([^:]*))"
        found = re.fullmatch(rf"{column}|{dummy}", name)
        return found and (found[1] or found[2] or "")


def _is(level: str | None, label: Any) -> bool:
    if isinstance(label, Real | np.bool_):
        number = float(label)
        return level in (f"{number:g}", str(number), {0.0: "False", 1.0: "True"}.get(number, "."))
    return level == str(label)


def effects_of(fits: Sequence[Result[Any]]) -> Iterator[Effect]:
    """The headline differences in means."""
    for fit in fits:
        terms, treatment = fit._terms(), fit._treatment()
        if not terms or treatment is None or (terms[1:] and not fit._headlined):
            continue
        first = terms[0]
        if first.by or first.name == "Intercept" or np.any(fit._inference.logged):
            continue
        instrumented = "instrument" in first.meaning or first.name == "LATE"
        yield Effect(first.name, fit._core.outcome, *treatment, instrumented)


def _spelling(outcome: str) -> str:
    return re.sub(r"\b(np|numpy)\.|\bI(?=\()|\bQ(?=\()|[\s()`'\"]", "", outcome).replace("^", "**")


def _transforms(one: str, other: str) -> bool:
    """Whether two outcomes are different functions of some column."""
    columns = (set(re.findall(r"[^\W\d][\w.]*(?![\w.(])", text)) for text in (one, other))
    return _spelling(one) != _spelling(other) and bool(set.intersection(*columns))


def _interacts(model: Model, effect: Effect, name: str) -> bool:
    """Whether other terms move with the treatment, unless they do so about their means."""
    others = [other for other in model.names if effect.level(other) is None]
    named = [other for other in others if mentions(other, effect.treatment)]
    centred = rf"{re.escape(name)}:{_CENTRED}|{_CENTRED}:{re.escape(name)}"
    if any(not (model.linear and re.fullmatch(centred, other)) for other in named):
        return True
    if (x := model.columns) is None or name not in x:
        return False
    used = x[[other for other in others if other in x and other not in named]].to_numpy() != 0
    controls = (x[name] == x[name].min()).to_numpy()
    return bool((~used[controls].any(axis=0) & (used.sum(axis=0) >= _NOT_BY_CHANCE)).any())


def _obstacle(model: Model, effect: Effect, name: str) -> str:
    """What keeps the treatment's coefficient from being the effect, if anything does."""
    if _interacts(model, effect, name):
        return "apart from its interactions"
    if any(_is(effect.level(other), effect.zero) for other in model.names):
        levels = not model.linear or "[T." in name or "::" in name
        return f"not against {effect.zero}" if levels else "a level, not a difference"
    if not model.levelled:
        return "no intercept"
    if effect.level(name) == "":
        numbers = all(isinstance(label, Real | np.bool_) for label in (effect.zero, effect.one))
        x = model.columns
        many = x is not None and name in x and x[name].nunique() > 2
        if many or not numbers or float(effect.one) - float(effect.zero) != 1:
            return "per unit"
    outcome = model.facts["outcome"]
    return f"on {outcome}" if _transforms(outcome, effect.outcome) else ""


def place(model: Model, fits: Sequence[Result[Any]]) -> tuple[list[Term], list[str], str | None]:
    """A term for each estimate, the names to hide, and the one that stands in an effect's row."""
    effects, names = list(effects_of(fits)), model.names
    ours = {term.name for fit in fits for term in fit._terms()}
    # Our own terms are slopes of an effect, and theirs of the outcome.
    kinds = [s or "coefficient" * (n in ours) for n, s in zip(names, model.scales, strict=True)]
    terms = [Term(name, {}, kind=kind) for name, kind in zip(names, kinds, strict=True)]
    if model.estimand:
        return [_named(model, model.estimand, effects)], [], None
    found = [
        (_obstacle(model, effect, name), (name in model.instrumented) != effect.instrumented, j, k)
        for k, effect in enumerate(effects)
        for j, name in enumerate(names)
        if effect.level(name) == "" or _is(effect.level(name), effect.one)
    ]
    if not found:
        return terms, [], None
    obstacle, _, j, k = min(found)
    hidden = [name for name in names if not mentions(name, effects[k].treatment)]
    if model.scales[j] or obstacle:
        # On another scale, the outcome's transform is no news.
        said = (model.scales[j], "" if model.scales[j] and obstacle.startswith("on ") else obstacle)
        terms[j] = Term(names[j], {}, kind=", ".join(filter(None, said)))
        return terms, hidden, None
    terms[j] = Term(effects[k].row, {})
    return terms, [name for name in names if name != effects[k].row], names[j]


def _named(model: Model, estimand: str, effects: Sequence[Effect]) -> Term:
    """The row of an estimate whose library says which effect it is."""
    rows = [effect.row for effect in effects if effect.instrumented and estimand == "LATE"]
    outcome, [treatment] = model.facts["outcome"], model.names
    other = effects and all(_transforms(outcome, effect.outcome) for effect in effects)
    return Term([*rows, estimand][0], {"treatment": treatment}, kind=f"on {outcome}" * bool(other))
