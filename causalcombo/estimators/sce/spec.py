"""The checked options of `sce`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count
from typing import Any, NamedTuple

from causalcombo.combining import BIAS_RULES
from causalcombo.combining.synthesis import read_max_risk
from causalcombo.errors import DataError
from causalcombo.estimators.sce.candidates import CANDIDATES, Candidate, from_function
from causalcombo.inference import ErrorSpec
from causalcombo.inputs import choose
from causalcombo.inputs.arguments import listing
from causalcombo.nuisance.learners import Learner, read_outcome_model

_ALL = "all"
_INVERTED = "anderson-rubin"
_RATIOS = ("ujive", "tsls", "iv")
#: The candidates that need no arms, and those that need no principal scores.
WITHOUT_ARMS, OF_A_DOSE = ("ujive", "tsls", "at"), ("iv", "tsls", "at")


@dataclass(frozen=True)
class Spec:
    """What to fit. The anchor is among the candidates' `names`, `chosen` if the call gave any."""

    names: Sequence[str]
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
    #: The candidates that the call spells out, and those of them that are the user's functions.
    named: Collection[str] = ()
    functions: Mapping[str, Candidate] = field(default_factory=dict)

    @property
    def candidates(self) -> Mapping[str, Candidate]:
        """Those of a fit with two arms."""
        return {name: self.functions.get(name) or CANDIDATES[name] for name in self.names}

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
        return next(iter(self.functions), None)

    @property
    def cross_fitted(self) -> str | None:
        """The argument that needs a row for each person, if any."""
        regressor = self.regressor
        return None if regressor is None or regressor.built_in else regressor.argument


class Selection(NamedTuple):
    """The `candidates` as the call lists them, perhaps with ``"all"``, and any `anchor`."""

    candidates: Sequence[str]
    anchor: str | None
    functions: Mapping[str, Candidate]

    @property
    def named(self) -> list[str]:
        return [*self.candidates, *filter(None, [self.anchor])]

    def among(self, offered: Sequence[str], study: str) -> tuple[list[str], str]:
        """The candidates for a `study` that has only those `offered`, and their anchor."""
        for name in self.named:
            if name not in (*offered, _ALL) and not (name in self.functions and "iv" in offered):
                raise DataError(
                    f"The candidate {name!r} is not for {study}. Choose from "
                    f"{listing(map(repr, offered))}."
                )
        listed = (offered if name == _ALL else [name] for name in self.candidates or [_ALL])
        names = list(dict.fromkeys(chain.from_iterable(listed)))
        anchor = self.anchor or ("ujive" if "ujive" in names else "tsls")
        return [anchor] * (anchor not in names) + names, anchor


def read_spec(
    errors: Callable[..., ErrorSpec],
    selection: Selection,
    *,
    arms: bool,
    dose: bool,
    method: Any,
    bias: Any,
    interval: Any,
    max_risk: Any,
    learned: bool,
    outcome_model: Any,
) -> Spec:
    """Check the options. `errors` is `read_errors`, with the call's arguments."""
    if method is None:
        method = "paper" if selection.candidates else "auto"
    auto = choose("method", method, ("auto", "paper")) == "auto"
    if not arms:
        chosen, anchor = selection.among(WITHOUT_ARMS, "instruments that make no two arms")
    else:
        offered = OF_A_DOSE if dose else list(CANDIDATES)
        chosen, anchor = selection.among(offered, "a treatment with more than two values")
    own = next(iter(selection.functions), None)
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
        bool(selection.candidates),
        auto,
        learned,
        _read_regressor("auto" if auto and outcome_model is None else outcome_model),
        selection.named,
        selection.functions,
    )


def paper_spec(errors: ErrorSpec, dose: bool = False) -> Spec:
    """The paper's own estimator."""
    return Spec(OF_A_DOSE if dose else list(CANDIDATES), "tsls", "raw", "paper", errors)


def _read_interval(given: Any, auto: bool, anchor: str) -> str:
    """``"auto"`` is the method's own."""
    interval = choose("interval", given, ("auto", _INVERTED, "widened", "paper"))
    if interval == _INVERTED and anchor not in _RATIOS:
        raise DataError(
            f"interval={_INVERTED!r} is for the anchors {listing(map(repr, _RATIOS))}, not "
            f"{anchor!r}. Use interval='widened'."
        )
    if interval != "auto":
        return interval
    return "paper" if not auto else _INVERTED if anchor in _RATIOS else "widened"


def _read_regressor(given: Any) -> Learner | None:
    """``"linear"`` is what the candidates fit by themselves."""
    model = None if given is None else read_outcome_model(given, ("auto", "linear"))
    return model if isinstance(model, Learner) else None


def read_selection(candidates: Any, anchor: Any) -> Selection:
    """Check those two arguments."""
    names: list[str] = []
    functions: dict[str, Candidate] = {}
    for name, entry in () if candidates is None else _entries(candidates):
        if name is None and isinstance(entry, str):
            name = choose("Each of candidates", entry, [*CANDIDATES, "ujive", _ALL])
        else:
            name = _default_name(entry, functions) if name is None else name
            _check_function(name, entry, functions)
            functions[name] = from_function(entry)
        names.append(name)
    if candidates is not None and not names:
        raise DataError("candidates is empty. Name at least one, or leave it out for all of them.")
    if anchor is not None and not (isinstance(anchor, str) and anchor in functions):
        anchor = choose("anchor", anchor, [*CANDIDATES, "ujive", *functions])
    return Selection(names, anchor, functions)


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
    if name in taken or name.casefold() in (*CANDIDATES, "ujive", _ALL, "cace", "acr"):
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
