"""The functions and operators that formulas can use, with R's meaning."""

from __future__ import annotations

import inspect
import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.cuts import as_typed, beside, onto
from causalcombo.inputs.formulas import categories, counted, splines
from causalcombo.inputs.formulas.categories import Categories
from causalcombo.inputs.frames.columns import FLOAT, OBJECT, TRUTH, match_label
from causalcombo.inputs.frames.spellings import folded


def _is_factor(value: Any) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype)


def number(value: Any) -> Any:
    """Turn truth values and small integers into float64, so that arithmetic is arithmetic."""
    if isinstance(value, Categories):
        # R's level codes follow its locale's alphabet, and count levels that dropped rows had.
        raise TypeError(
            "a factor is no number. Use its column itself, or make a column of scores, as with "
            "data['g'].map({'low': 1, 'high': 2})"
        )
    if _is_factor(value):
        value = value.cat.remove_unused_categories()
        if any(isinstance(level, str) for level in value.dtype.categories):
            raise TypeError(f"{value.name!r} holds labels, not numbers")
        return value.astype(FLOAT)
    if isinstance(value, pd.Series | np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value if value.dtype == np.float64 else value.astype(FLOAT)
    return value


def _known(value: Any) -> Any:
    """Refuse NaN in a condition, where numpy would quietly take it for true or false."""
    value = pd.Series(value.labels) if isinstance(value, Categories) else value
    if count := int(np.sum(pd.isna(value))):
        raise ValueError(f"part of its condition is not a number in {rows_text(count)}")
    return value


def _truth(value: Any) -> Array:
    return np.asarray(number(_known(value)), dtype=float) != 0


def _comparable(value: Any, other: Any) -> Any:
    """Read a literal the way the column beside it was read, so that "1" or "yes" still match."""
    if not isinstance(other, pd.Series) or not np.isscalar(value):
        return value
    if _is_factor(other):
        label, levels = match_label(value, other.dtype.categories), other.dtype.categories
        for level in levels if isinstance(label, str) and label not in levels else ():
            if isinstance(level, str) and folded(level) == folded(label):
                raise ValueError(f"{other.name!r} spells {label!r} as {level!r}")
        return label
    if isinstance(value, str) and other.dtype.kind == "f":
        return TRUTH[value.casefold()] if value.casefold() in TRUTH else float(value)
    return value


def _is_measured(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(getattr(value, "dtype", 0), "kind", "") == "f"


def _on_each_other(left: Any, right: Any) -> list[Any]:
    """Both sides of a comparison, equal wherever they differ by rounding."""
    if np.ndim(left) < np.ndim(right):
        return _on_each_other(right, left)[::-1]
    if not np.ndim(right):
        right = as_typed(np.array([right], float))[0]
    moved = beside(left, right)
    if np.ndim(right):
        # Either column may be the one that was rounded.
        moved = np.where(beside(right, left) == np.asarray(left), right, moved)
    return [pd.Series(moved, left.index) if isinstance(left, pd.Series) else moved, right]


def _stepped(step: Callable[[Any], Any], x: Any) -> Any:
    """A function that jumps at whole numbers, so that ``floor(100 * 0.29)`` is 29."""
    moved = step(beside(x, np.rint(x)))
    return pd.Series(moved, x.index) if isinstance(x, pd.Series) else moved[()]


def _compare(name: str, left: Any, right: Any) -> Any:
    left, right = _known(left), _known(right)
    for side in (left, right) if name in ("Eq", "NotEq", "In", "NotIn") else ():
        if isinstance(side, pd.Series) and _is_measured(side) and side.abs().max() >= 2**53:
            raise ValueError(f"as numbers, ids this long merge. Compare C({side.name}) instead")
    if name in ("In", "NotIn"):
        options = right if isinstance(right, list | tuple | set | np.ndarray | range) else [right]
        options = [_comparable(option, left) for option in options]
        if _is_measured(left) and all(map(_is_measured, options)):
            left = onto(np.asarray(left, float), as_typed(np.array(options, float)))
        found = pd.Series(left).isin(options)
        return found if name == "In" else ~found
    sides = [_comparable(left, right), _comparable(right, left)]
    for j, side in enumerate(sides):
        if _is_factor(side) and name in ("Eq", "NotEq"):
            sides[j] = side.astype(OBJECT)
        elif _is_factor(side) and not side.dtype.ordered:
            sides[j] = number(side)
        elif (
            _is_factor(side)
            and np.isscalar(edge := sides[1 - j])
            and edge not in side.dtype.categories
        ):
            raise ValueError(f"{edge!r} is not one of its ordered levels")
    if all(map(_is_measured, sides)):
        sides = _on_each_other(*sides)
    relation = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}[name]
    return getattr(operator, relation)(*sides)


def _quotient(top: Any, bottom: Any) -> Any:
    if not (_is_measured(top) and _is_measured(bottom)):
        return top // bottom
    return _stepped(np.floor, np.true_divide(top, bottom))


def _remainder(top: Any, bottom: Any) -> Any:
    rest = top % bottom
    if not (_is_measured(top) and _is_measured(bottom)):
        return rest
    times = np.true_divide(top, bottom)
    return rest * (beside(times, np.rint(times)) != np.rint(times))


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> Array:
    if np.ndim(from_) or np.ndim(to):
        raise ValueError("in a call, a:b counts from one number to another; write a * b")
    by = by or (1 if to >= from_ else -1)
    count = int(length_out or (to - from_) / by + 1 + 1e-10)
    if not 0 < count <= 10**6:
        raise ValueError("a sequence must have between one and a million values")
    return np.linspace(from_, to if length_out else from_ + by * (count - 1), count)


def _combine(*values: Any) -> Any:
    flat = [item for value in values for item in (value if np.ndim(value) else [value])]
    return flat if any(isinstance(item, str) for item in flat) else np.array(flat)


#: What the rewritten syntax tree calls in place of Python's own operators.
OPERATORS: dict[str, Callable[..., Any]] = {
    "number": number,
    "power": lambda base, exponent: np.float_power(number(base), number(exponent)),
    "compare": _compare,
    "FloorDiv": _quotient,
    "Mod": _remainder,
    "And": lambda *values: reduce(np.logical_and, map(_truth, values)),
    "Or": lambda *values: reduce(np.logical_or, map(_truth, values)),
    "Not": lambda value: ~_truth(value),
}

#: These take a column as labels even if it holds numbers.
LABELLERS: dict[str, Callable[..., Any]] = {
    "C": categories.contrast,
    "relevel": categories.relevel,
    "interaction": categories.interaction,
    "as.character": lambda x: pd.Series(categories.contrast(x).labels).cat.as_unordered(),
    **dict.fromkeys(["factor", "as.factor"], categories.factor),
    **dict.fromkeys(["ordered", "as.ordered"], partial(categories.factor, ordered=True)),
}
#: These describe the fitting data, and keep their value for new data.
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": lambda x, *, axis=None: np.mean(x, axis),
    "median": lambda x, *, axis=None: np.median(x, axis),
    "sd": lambda x, *, ddof=1: np.std(x, ddof=ddof),
    "var": lambda x: np.var(x, ddof=1),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), *, names=False, method="linear": (
        np.quantile(x, probs, method=method)
    ),
    "min": lambda *values: np.hstack(values).min(),
    "max": lambda *values: np.hstack(values).max(),
    # R's range of a column, and Python's range of numbers.
    "range": lambda x, *to: (
        np.r_[np.min(x), np.max(x)] if np.ndim(x) else range(*map(int, (x, *to)))
    ),
}
_UFUNCS = "sqrt exp expm1 log1p log2 log10 abs sin cos tan tanh"
_RENAMED = {"asinh": "arcsinh", "atan": "arctan"}
_STEPS = {"floor": np.floor, "ceiling": np.ceil, "sign": np.sign}
_STEPS |= dict.fromkeys(["trunc", "as.integer"], np.trunc)
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **_SUMMARIES,
    **{
        name: partial(splines.transform, name)
        for name in ("cr", "cc", "poly", "center", "scale", "standardize")
    },
    **{
        # numpy would take a second argument as the place to write its result.
        name: partial(lambda ufunc, x: ufunc(x), getattr(np, _RENAMED.get(name, name)))
        for name in (*_UFUNCS.split(), *_RENAMED)
    },
    **{name: partial(_stepped, step) for name, step in _STEPS.items()},
    "bs": splines.bs,
    "ns": splines.ns,
    "cut": categories.cut,
    "seq": _seq,
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "cbind": lambda *values: np.column_stack(values),
    "as.numeric": lambda x: x,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **LABELLERS,
    **_ON_NUMBERS,
    "I": lambda x: x,
    "ifelse": lambda test, yes, no: np.where(_truth(test), yes, no),
    "c": _combine,
    "unique": lambda x, *, _state: _state.setdefault("value", pd.unique(np.asarray(x))),
    "as.logical": _truth,
    "Treatment": categories.treatment,
}
#: Ordinary words, which give way to a function of the caller's with the same name.
YIELDING = {"atan", "cbind", "cut", "interaction", "max", "min", "ordered", "range", "seq"}
YIELDING |= {"tanh", "trunc", "unique", "var"}
#: What to write for functions of R and its packages that have no meaning here.
INSTEAD = {
    **dict.fromkeys(["s", "te", "lo", "rcs", "pspline"], "Write a spline as ns(x, 4)."),
    **dict.fromkeys(["lag", "lead", "diff", "rank", "ave"], "Compute it as a column first."),
    **dict.fromkeys(["i", "droplevels"], "Write a factor as C(g)."),
    **dict.fromkeys(["if", "if_else", "case_when"], "Write ifelse(test, yes, no)."),
    **dict.fromkeys(["cut2", "ntile"], "Write cut(x, quantile(x), include.lowest=TRUE)."),
    "offset": "No model here takes an offset; enter it as a covariate.",
    "paste": "Write interaction(a, b).",
    "polym": "Write poly(a, 2) * poly(b, 2).",
}
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None}
CONSTANTS |= {"pi": np.pi, "Inf": np.inf, "NA": np.nan, "np": np, "pd": pd}
CONTRASTS = ("contr", "Sum", "Helmert", "Diff", "Poly")
_SYNONYMS = {"q": "probs", "decimals": "digits", "include_intercept": "intercept", "values": "x"}


def call(people: People, name: str, state: dict[str, Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a formula function, which keeps in `state` what it takes from the fitting data.

    Each row of that data stands for `people`.
    """
    function = FUNCTIONS[name]
    if "value" in state:
        return state["value"]
    # No value is missing by now, so na.rm= has nothing to do.
    kwargs = {_SYNONYMS.get(key, key): value for key, value in kwargs.items() if key != "na_rm"}
    if name in _ON_NUMBERS:
        args, kwargs = tuple(map(number, args)), {k: number(v) for k, v in kwargs.items()}
    signature = inspect.signature(function)
    if "_state" in signature.parameters:
        kwargs["_state"] = state
    if not people.one_each and (name in counted.SUMMARIES or "_people" in signature.parameters):
        people = counted.people_of(args[0] if args else kwargs.get("x"), people)
        if name in counted.SUMMARIES:
            function = partial(counted.SUMMARIES[name], people)
        else:
            kwargs["_people"] = people
    try:
        value = function(*args, **kwargs)
    except TypeError as error:
        if not re.search(r"(keyword|positional|values for) argument", str(error)):
            raise
        takes = [key.strip("_").replace("_", ".") for key in signature.parameters if key[0] != "_"]
        usage = ", ".join(takes).replace("args, kwargs", "...")
        count = " takes 1 argument, and" if len(takes) == 1 else ""
        wrong = re.search(r"keyword argument '(\w+)'", str(error))
        fault = f" It has no {wrong[1].replace('_', '.')}=." if wrong else ""
        raise TypeError(f"{name}(){count} is written {name}({usage}).{fault}") from None
    return state.setdefault("value", value) if name in _SUMMARIES else value


def constant(name: str) -> Any:
    """The object behind a name that is not called, or is not ours to call."""
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name] if name in CONTRASTS else (FUNCTIONS | CONSTANTS)[name]
