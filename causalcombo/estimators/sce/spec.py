"""The checked options of `sce`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from causalcombo.combining import BIAS_RULES
from causalcombo.combining.synthesis import read_max_risk
from causalcombo.errors import DataError
from causalcombo.estimators.sce.candidates import CANDIDATES, Candidate, from_function
from causalcombo.inference import ErrorSpec
from causalcombo.inputs import choose
from causalcombo.nuisance.learners import Learner, is_learner, read_learner

_ALL = "all"
_INVERTED = "anderson-rubin"
_RATIOS = ("tsls", "iv")


@dataclass(frozen=True)
class Spec:
    """What to fit. The anchor is among the candidates, `chosen` if the caller named them."""

    candidates: Mapping[str, Candidate]
    anchor: str
    bias: str
    interval: str
    errors: ErrorSpec
    max_risk: float | None = None
    chosen: bool = False
    #: Whether the data decide the parts that the call leaves open.
    auto: bool = False
    #: Whether learned assignment weights were asked for, whatever the data say.
    learned: bool = False
    regressor: Learner | None = None

    @property
    def inverts(self) -> bool:
        """Whether ratios get Anderson and Rubin's interval."""
        return self.interval == _INVERTED

    @property
    def sandwich(self) -> ErrorSpec:
        """The errors of whatever is not a candidate, since a ratio's draws may have no variance."""
        kind = self.errors.cov_type
        drawn = "HC3" if self.auto or self.inverts else "HC0"
        return replace(self.errors, cov_type=drawn if kind == "bootstrap" else kind)

    @property
    def own(self) -> str | None:
        """The first candidate that is the user's function."""
        return _first_function(self.candidates)

    @property
    def cross_fitted(self) -> str | None:
        """The argument that needs a row for each person, if any."""
        regressor = self.regressor
        return None if regressor is None or regressor.estimator is None else regressor.argument


def read_spec(
    errors: Callable[..., ErrorSpec],
    *,
    method: Any,
    candidates: Any,
    anchor: Any,
    bias: Any,
    interval: Any,
    max_risk: Any,
    learned: bool,
    outcome_model: Any,
) -> Spec:
    """Check the options. `errors` is `read_errors`, with the call's arguments."""
    if method is None:
        method = "auto" if candidates is None else "paper"
    auto = choose("method", method, ("auto", "paper")) == "auto"
    chosen, anchor = _select(candidates, anchor)
    own = _first_function(chosen)
    found = errors(draws=500, needs_draws=own is not None)
    if found.cov_type == "bootstrap" and found.n_boot <= len(chosen):
        raise DataError(
            f"n_boot={found.n_boot} is too few draws for the covariance of {len(chosen)} "
            "candidates. Use 200 or more, or cov_type='HC3'."
        )
    if found.cov_type != "bootstrap" and own is not None:
        raise DataError(
            f"cov_type={found.cov_type!r} needs influence values, and your function {own!r} "
            "has none. Use cov_type='bootstrap'."
        )
    return Spec(
        chosen,
        anchor,
        choose("bias", bias, BIAS_RULES),
        _read_interval(interval, auto, anchor),
        found,
        read_max_risk(max_risk),
        candidates is not None,
        auto,
        learned,
        _read_outcome_model("auto" if auto and outcome_model is None else outcome_model),
    )


def paper_spec(errors: ErrorSpec) -> Spec:
    """The paper's own estimator."""
    return Spec(CANDIDATES, "tsls", "raw", "paper", errors)


def _first_function(candidates: Mapping[str, Candidate]) -> str | None:
    return next((name for name, each in candidates.items() if each.influence is None), None)


def _read_interval(given: Any, auto: bool, anchor: str) -> str:
    """``"auto"`` is the method's own."""
    interval = choose("interval", given, ("auto", _INVERTED, "widened", "paper"))
    if interval == _INVERTED and anchor not in _RATIOS:
        raise DataError(
            f"interval={_INVERTED!r} is for the anchors {' and '.join(map(repr, _RATIOS))}, not "
            f"{anchor!r}. Use interval='widened'."
        )
    if interval != "auto":
        return interval
    return "paper" if not auto else _INVERTED if anchor in _RATIOS else "widened"


def _read_outcome_model(given: Any) -> Learner | None:
    """``"linear"`` is what the candidates fit by themselves."""
    if given is None or is_learner(given):
        return None if given is None else read_learner("outcome_model", given)
    try:
        name = choose("outcome_model", given, ("auto", "linear"))
    except DataError as error:
        raise DataError(f"{error} It also takes a scikit-learn estimator.") from None
    return read_learner("outcome_model", None) if name == "auto" else None


def _select(candidates: Any, anchor: Any) -> tuple[dict[str, Candidate], str]:
    """The candidates by name, with the anchor among them, and the anchor's name."""
    chosen: dict[str, Candidate] = {}
    for name, entry in _entries(_ALL if candidates is None else candidates):
        if name is None and isinstance(entry, str):
            name = choose("Each of candidates", entry, [*CANDIDATES, _ALL])
            chosen |= CANDIDATES if name == _ALL else {name: CANDIDATES[name]}
        else:
            name = _default_name(entry, chosen) if name is None else name
            _check_function(name, entry, chosen)
            chosen[name] = from_function(entry)
    if not chosen:
        raise DataError("candidates is empty. Name at least one, or leave it out for all nine.")
    if not (isinstance(anchor, str) and anchor in chosen):
        anchor = choose("anchor", anchor, {**CANDIDATES, **chosen})
    return (chosen if anchor in chosen else {anchor: CANDIDATES[anchor], **chosen}), anchor


def _entries(given: Any) -> Iterator[tuple[Any, Any]]:
    """Flatten names, functions, dicts and lists of them into (name or None, entry) pairs."""
    single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)
    for item in [given] if single else given:
        if isinstance(item, Mapping):
            yield from item.items()
        else:
            yield None, item


def _default_name(function: Any, taken: Mapping[str, Candidate]) -> str:
    name = getattr(function, "__name__", "")
    if name.isidentifier():
        return name
    return next(f"custom{n}" for n in count(1) if f"custom{n}" not in taken)


def _check_function(name: Any, function: Any, taken: Mapping[str, Candidate]) -> None:
    if not callable(function) or not isinstance(name, str):
        raise DataError(
            "candidates takes names, functions, and dicts from a name to a function, as in "
            f"candidates=['all', {{'mine': function}}]; it cannot use {function!r:.60}."
        )
    if name in taken or name.casefold() in (*CANDIDATES, _ALL, "cace"):
        raise DataError(
            f"The candidate name {name!r} is taken. Give your function another, as in "
            f"candidates=['all', {{'my_{name}': function}}]."
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        # Some compiled functions have no signature to read; the first call will tell.
        return
    try:
        signature.bind(*range(5))
    except TypeError:
        raise DataError(
            f"The candidate {name!r} takes {signature}, but it is called with five arrays: "
            "(y, d, z, x, weights)."
        ) from None
