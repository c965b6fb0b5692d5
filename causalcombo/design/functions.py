"""The functions and operators that formulas can use, with R's meaning. Wraps formulaic's."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design.arguments import rows_text
from causalcombo.design.columns import (
    MAX_COLUMNS,
    TRUTH,
    Column,
    clean_label,
    read_labels,
    too_many_columns,
)
from causalcombo.engine.linalg import Array


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns: labels, and how to code them against one another."""

    labels: Column
    contrasts: Any = None

    def coding(self, levels: list[Any]) -> tuple[Array, list[str]]:
        """The contrast matrix, with a row for each level, and the names of its columns."""
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts

        contrasts = self.contrasts() if isinstance(self.contrasts, type) else self.contrasts
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
        pattern = contrasts.get_factor_format(levels, reduced_rank=True)
        names = [pattern.format(name="", field=field) for field in matrix.columns]
        return matrix.to_numpy(dtype=float), names


def _categorical(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    labels = values.labels if isinstance(values, Categories) else read_labels(pd.Series(values), "")
    if levels is not None:
        levels = [clean_label(level) for level in levels]
        if left_out := [level for level in labels.categories if level not in levels]:
            raise ValueError(f"levels= leaves out {left_out[0]!r}")
        labels = labels.set_categories(pd.Index(levels, dtype=object))
    return Categories(labels, contrasts)


def _factor(values: Any, levels: Any = None) -> Categories:
    return _categorical(values, levels=levels)


def _treatment(reference: Any = None) -> Any:
    from formulaic.transforms.contrasts import TreatmentContrasts

    return TreatmentContrasts() if reference is None else TreatmentContrasts(clean_label(reference))


def _relevel(values: Any, ref: Any) -> Categories:
    return _categorical(values, _treatment(ref))


def number(value: Any) -> Any:
    """Turn truth values and small integers into float64, so that arithmetic is arithmetic."""
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        if any(isinstance(level, str) for level in value.dtype.categories):
            raise TypeError(f"{value.name!r} holds labels, not numbers")
        return value.astype(np.float64)
    if isinstance(value, pd.Series | np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value if value.dtype == np.float64 else value.astype(np.float64)
    return value


def _power(base: Any, exponent: Any) -> Any:
    return np.float_power(number(base), number(exponent))


def _known(value: Any) -> Any:
    """Refuse NaN in a condition, where numpy would quietly take it for true or false."""
    if count := int(np.sum(pd.isna(value))):
        raise ValueError(f"part of its condition is not a number in {rows_text(count)}")
    return value


def _truth(value: Any) -> Array:
    return np.asarray(number(_known(value)), dtype=float) != 0


def _comparable(value: Any, other: Any) -> Any:
    """Read a literal the way the column beside it was read, so that "1" or "yes" still match."""
    if not isinstance(other, pd.Series) or not np.isscalar(value):
        return value
    if isinstance(other.dtype, pd.CategoricalDtype):
        return clean_label(value)
    if isinstance(value, str) and other.dtype.kind == "f":
        return TRUTH[value.casefold()] if value.casefold() in TRUTH else float(value)
    return value


def _compare(name: str, left: Any, right: Any) -> Any:
    left, right = _known(left), _known(right)
    if name in ("In", "NotIn"):
        options = right if isinstance(right, list | tuple | set | np.ndarray | range) else [right]
        found = pd.Series(left).isin([_comparable(option, left) for option in options])
        return found if name == "In" else ~found
    left, right = _comparable(left, right), _comparable(right, left)
    sides = [left, right]
    for j, side in enumerate(sides):
        if isinstance(side, pd.Series) and isinstance(side.dtype, pd.CategoricalDtype):
            if name in ("Eq", "NotEq"):
                sides[j] = side.astype(object)
            elif not side.dtype.ordered:
                sides[j] = number(side)
    relation = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}[name]
    return getattr(operator, relation)(*sides)


#: What the rewritten syntax tree calls in place of Python's own operators.
OPERATORS: dict[str, Callable[..., Any]] = {
    "number": number,
    "power": _power,
    "compare": _compare,
    "And": lambda *values: reduce(np.logical_and, map(_truth, values)),
    "Or": lambda *values: reduce(np.logical_or, map(_truth, values)),
    "Not": lambda value: ~_truth(value),
}


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        # numpy would take a surplus argument as the place to write its result.
        if isinstance(function, np.ufunc) and len(args) != function.nin:
            raise TypeError(f"it takes {function.nin} argument, not {len(args)}")
        return function(*map(number, args), **kwargs)

    return call


def _fold(function: np.ufunc, *values: Any) -> Any:
    return reduce(function, values)


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _as_is(value: Any) -> Any:
    return value


def _combine(*values: Any) -> list[Any]:
    return list(values)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(_truth(test), yes, no)


def _transform(name: str, x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
    """Call one of formulaic's transforms, which keeps what it learns in `_state`."""
    from formulaic.transforms import TRANSFORMS

    for size in (*args[:1], kwargs.get("df"), kwargs.get("degree")):
        if isinstance(size, int | float) and size > MAX_COLUMNS:
            raise too_many_columns(f"{name}(...)", f"{size:,}")
    if name == "bs":
        kwargs.setdefault("extrapolation", "extend")
    x = np.asarray(number(x), dtype=float)
    value = TRANSFORMS[name](x, *args, _state=_state, **kwargs)
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value


def _natural_spline(x: Any, df: int, *, _state: dict[str, Any]) -> Any:
    """R's ``ns``: `df` columns, with knots at equally spaced quantiles."""
    if not 2 <= df <= MAX_COLUMNS:
        raise ValueError(f"df must be between 2 and {MAX_COLUMNS:,}")
    knots = _state.setdefault("inner", np.unique(np.quantile(number(x), np.arange(1, df) / df)))
    return _transform("cr", x, knots=knots, constraints="center", _state=_state)


#: These learn from the fitting data, and apply what they learned to new data.
LEARNERS: dict[str, Callable[..., Any]] = {
    **{
        name: partial(_transform, name)
        for name in ("bs", "cr", "cc", "poly", "center", "scale", "standardize")
    },
    "ns": _natural_spline,
}

#: These take their first argument as labels, even if it holds numbers.
LABELLERS: dict[str, Callable[..., Any]] = {
    "C": _categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
}

_FROM_NUMPY = (
    "sqrt exp expm1 log1p log2 log10 abs sign floor round sin cos tan mean median quantile"
)

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **LEARNERS,
    **LABELLERS,
    **{name: _numeric(getattr(np, name)) for name in _FROM_NUMPY.split()},
    "I": _as_is,
    "c": _combine,
    "log": _numeric(_log),
    "ifelse": _ifelse,
    "asinh": _numeric(np.arcsinh),
    "ceiling": _numeric(np.ceil),
    "pmin": _numeric(partial(_fold, np.minimum)),
    "pmax": _numeric(partial(_fold, np.maximum)),
    "sd": _numeric(partial(np.std, ddof=1)),
    "as.numeric": number,
    "as.integer": _numeric(np.trunc),
    "Treatment": _treatment,
}

CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "pi": np.pi, "Inf": np.inf}
MODULES: dict[str, Any] = {"np": np, "pd": pd}
CONTRASTS = ("contr", "Sum", "Helmert", "Diff", "Poly")


def builtin(name: str) -> Any:
    """The object behind one of the names above."""
    if name in CONTRASTS:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS[name]
    return (FUNCTIONS | CONSTANTS | MODULES)[name]
