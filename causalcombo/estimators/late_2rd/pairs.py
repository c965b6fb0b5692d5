"""Three or more regimes, each against the one before it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar, cast

from causalcombo.combining import JointResult, joint
from causalcombo.errors import CausalComboError, DataError, about
from causalcombo.estimators.late_2rd.regime import Regime

Estimator = TypeVar("Estimator", bound=Callable[..., Any])


def in_pairs(estimator: Estimator) -> Estimator:
    """Let a dict of regimes stand for the two, and meet any other way to pass them with that."""

    @wraps(estimator)
    def call(*args: Any, **options: Any) -> Any:
        others = (value for name, value in options.items() if name != "trend")
        count = sum(map(_regimes_in, [*args, *others]))
        if len(args) == 2 and isinstance(args[1], Mapping) and count == len(args[1]) > 1:
            return _joined(estimator, args[0], args[1], options)
        if count > 2 or (len(args) == 2 and _regimes_in(args[1]) == 2):
            raise DataError(
                f"{count} regimes are given. Pass two apart, as in late_2rd(formula, regime1, "
                "regime0), or any number as a dict in the order of their uptake, as in "
                "late_2rd(formula, {'none': a, 'letter': b, 'visit': c}). A comparison "
                "population's two go in trend=."
            )
        return estimator(*args, **options)

    return cast(Estimator, call)


def _joined(
    estimator: Callable[..., Any], formula: Any, regimes: Mapping[Any, Any], options: dict[str, Any]
) -> JointResult:
    by_sample = (n for n in ("weights", "cluster", "strata") if isinstance(options.get(n), Mapping))
    for name in (*by_sample, *["trend"] * (options.get("trend") is not None)):
        raise DataError(
            f"This {name}= is about two particular regimes, so a dict of regimes cannot take it. "
            "Fit each pair, and pass the fits to joint."
        )
    fits = {}
    for (before, lower), (after, higher) in pairwise(regimes.items()):
        label = f"{after} - {before}"
        try:
            with about(label):
                fits[label] = estimator(formula, higher, lower, **options)
        except CausalComboError as error:
            raise type(error)(f"For {after} as regime1 and {before} as regime0: {error}") from None
    return joint(fits)


def _regimes_in(value: Any) -> int:
    items = list(value.values()) if isinstance(value, Mapping) else value
    items = items if isinstance(items, list | tuple) else [items]
    return len(items) if items and isinstance(items[0], Regime) else 0
