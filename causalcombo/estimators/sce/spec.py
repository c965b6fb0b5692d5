"""The checked options of `sce`."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

from causalcombo.combining import BIAS_RULES, INTERVALS
from causalcombo.combining.synthesis import read_max_risk
from causalcombo.errors import DataError
from causalcombo.estimators.sce.candidates import CANDIDATES, Candidate, from_function
from causalcombo.inference import ErrorSpec
from causalcombo.inputs import choose
from causalcombo.nuisance.learners import Learner, is_learner, read_learner

_ALL = "all"


@dataclass(frozen=True)
class Spec:
    """What to fit. The anchor is among the candidates, `chosen` if the caller named them."""

    candidates: Mapping[str, Candidate]
    anchor: str
    bias: str
    interval: str
    errors: ErrorSpec
    max_risk: float | None
    chosen: bool
    #: Whether the assignment weights are those of ``"auto"``.
    learned: bool = False
    regressor: Learner | None = None

    @property
    def cross_fitted(self) -> str | None:
        """The first argument that needs folds, and so a row for each person."""
        if self.learned:
            return "assignment='auto'"
        return None if self.regressor is None else self.regressor.argument


def read_spec(
    candidates: Any, anchor: Any, bias: Any, interval: Any, max_risk: Any, errors: ErrorSpec
) -> Spec:
    """Check the options, and that the candidates' covariance can be estimated under them."""
    chosen, anchor = _select(candidates, anchor)
    if errors.cov_type == "bootstrap" and errors.n_boot <= len(chosen):
        raise DataError(
            f"n_boot={errors.n_boot} is too few draws for the covariance of {len(chosen)} "
            "candidates. Use 200 or more, or cov_type='HC3'."
        )
    for name, candidate in chosen.items():
        if errors.cov_type != "bootstrap" and candidate.influence is None:
            raise DataError(
                f"cov_type={errors.cov_type!r} needs influence values, and your function {name!r} "
                "has none. Use cov_type='bootstrap'."
            )
    bias, interval = choose("bias", bias, BIAS_RULES), choose("interval", interval, INTERVALS)
    return Spec(
        chosen, anchor, bias, interval, errors, read_max_risk(max_risk), candidates is not None
    )


def read_outcome_model(given: Any) -> Learner | None:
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
