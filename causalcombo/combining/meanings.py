"""What each estimate answers, so that only answers to one question are made into one."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias

from causalcombo.comparison.target import target_of
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import shorten
from causalcombo.questions.distribution.conditional import Conditional
from causalcombo.questions.distribution.result import Curves
from causalcombo.questions.effects.projection import Projection
from causalcombo.questions.effects.result import CurveDetails
from causalcombo.questions.effects.targeting import Targeting
from causalcombo.questions.means.ratios import Means
from causalcombo.questions.terms import coding
from causalcombo.report import Result

#: For each respect in which an estimate is known, words that can follow the name of its fit.
Meaning: TypeAlias = Mapping[str, str]

# Two estimates of one name are not of one thing unless they agree in these.
_BEHIND_A_NAME = ("question", "terms", "reference")
_ONE_QUANTITY = (*_BEHIND_A_NAME, "point", "level", "horizon", "competing")
# An average of estimates, or their synthesis, does not say whom it is about.
_VAGUE = ("average", "effect")
_ESTIMANDS = dict.fromkeys(["CACE", "LATE", "ACR"], "the effect on compliers")


def meanings(fit: Result[Any]) -> list[Meaning]:
    """What each of a result's `params` answers."""
    if hasattr(fit, "_meanings"):
        return list(fit._meanings())
    common, names = _variables(fit), [str(name) for name in fit._inference.names]
    if asked := _asked(fit._details, names):
        return [common | asked | {"point": f"is for {name}"} for name in names]
    found: list[Meaning] = [
        common
        | {"question": "is a mean effect"}
        | (
            {"population": f"is {_ESTIMANDS.get(name, f'the {name}')}"}
            if name not in _VAGUE
            else {}
        )
        for name in names
    ]
    if isinstance(details := fit._details, CurveDetails):
        slopes = common | {"question": "is a curve's coefficient"} | _coded(coding(details.encoder))
        found[1:] = [slopes | {"point": f"is for {name}"} for name in names[1:]]
        if not fit._headlined:
            found[0] = {**found[0], "curve": f"is along {', '.join(details.encoder.variables)}"}
    return found


def headline_meanings(fit: Result[Any]) -> list[Meaning]:
    """The same without the estimates that only detail a headline."""
    return meanings(fit)[: 1 if fit._headlined else None]


def _variables(fit: Result[Any]) -> dict[str, str]:
    if (sampling := fit._inference.sampling) is None:
        return {}
    # The name of a time's outcome has the horizon in it, which no renaming of columns explains.
    found = {"horizon" if "event" in sampling.names else "outcome": f"is of {fit._core.outcome!r}"}
    found["target"] = "is for the study's own people"
    if (target := target_of(sampling)) is not None:
        found["target"] = f"is for a target of {target.people.behind(target.hosts):,} rows"
    if "event" in sampling.names:
        found["competing"] = f"has {'a' if 'competing' in sampling.names else 'no'} competing event"
    if (treatment := sampling.compared.names.get("treatment")) is not None:
        found["treatment"] = f"has the treatment {treatment!r}"
        zero, one = sampling.compared.codings.get("treatment", (0, 1))
        found["coding"] = f"{one!r} against {zero!r}"
    return found


def _coded(terms: str) -> dict[str, str]:
    return {"terms": f"has the terms {terms or 1}"}


def _asked(details: Any, names: Sequence[str]) -> dict[str, str]:
    """What the answer to a further question is of; nothing for a fit itself."""
    if isinstance(details, Targeting):
        gain = f"is a gain in {details.better} outcomes at a cost of {details.cost:g}"
        return {"question": gain, "population": f"is for the {details.estimand}"}
    if not isinstance(details, Curves | Means | Projection):
        return {}
    found = {"population": f"is among {details.population}"}
    if isinstance(details, Projection):
        return found | {"question": "is a projection"} | _coded(details.coding)
    if isinstance(details, Means):
        reference = f"is against {details.inference.names[-1]}"
        return found | {"question": f"is a {names[0].partition('[')[0]}", "reference": reference}
    found["question"] = f"is from the {details.kind.title.lower()}"
    return found | (_coded(details.given) if isinstance(details, Conditional) else {})


def difference(
    one: Meaning, other: Meaning, respects: Collection[str] | None = None
) -> tuple[str, str] | None:
    """The first respect that is known of both and differs, in words for each.

    By default, all but the variables, which `check_imputations` compares by their values.
    """
    for key in respects or (*_ONE_QUANTITY, "population", "target", "curve"):
        if key in one and key in other and one[key] != other[key]:
            return shorten(one[key], 120), shorten(other[key], 120)
    return None


def check_alike(fits: Sequence[str], each: Sequence[Meaning]) -> None:
    """Refuse to test for equality estimates that have one name, and answer other questions."""
    seen: dict[tuple[str | None, ...], tuple[str, Meaning]] = {}
    for fit, own in zip(fits, each, strict=True):
        first, known = seen.setdefault((own.get("point"), own.get("level")), (fit, own))
        if found := difference(known, own, _BEHIND_A_NAME):
            raise DataError(
                f"One name stands for two things: {first} {found[0]}, and {fit} {found[1]}. Join "
                "the fits first and then ask, as in joint(fits).projection(terms), or name the "
                "contrasts that you mean in wald_test."
            )


def check_one_quantity(
    fits: Sequence[str], each: Sequence[Meaning], purpose: str, unbiased: bool, apart: bool
) -> None:
    """Refuse to make one estimate of several that answer other questions.

    Studies that are `apart` may have their own names for the outcome and the treatment.
    """
    respects = [*_ONE_QUANTITY, *["population", "target"] * unbiased]
    respects += [] if apart else ["outcome", *["treatment"] * unbiased]
    for (first, one), (second, other) in combinations(zip(fits, each, strict=True), 2):
        found = difference(one, other, respects)
        sides = [own.get("coding", "").split(" against ") for own in (one, other)]
        if not found and sides[0][1:] and sides[0] == sides[1][::-1]:
            found = f"compares {one['coding']}", f"compares {other['coding']}"
        if found:
            raise DataError(
                f"Estimates of two quantities cannot be {purpose}: {first} {found[0]}, and "
                f"{second} {found[1]}. Ask each fit the same question, of variables with the same "
                "names. To compare them, use t_test."
            )
