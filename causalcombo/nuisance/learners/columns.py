"""A design matrix in the form that a learner wants: an array, or a frame on the formula's names."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs import Encoder
from causalcombo.inputs.formulas.parsing import DECLARES
from causalcombo.nuisance.learners.parts import parts

Layout = Callable[[Array], Any]

# LightGBM and XGBoost refuse these in the name of a column.
_RESERVED = re.compile(r'[][{}<>":,]')


@dataclass(frozen=True)
class _Factor:
    """A factor's names, the usual one first, and each level's values in its columns at `places`."""

    names: Sequence[str]
    levels: Sequence[Any]
    places: Array
    coding: Array

    def decode(self, x: Array) -> pd.Categorical:
        """Each row's level. Levels that lost their columns as collinear share one label."""
        direction = np.random.default_rng(0).random(len(self.places))
        marks, first, kinds = np.unique(
            (self.coding * direction).sum(axis=1), return_index=True, return_inverse=True
        )
        labels = [self.levels[j] for j in first]
        if len(marks) < len(self.levels):
            text = np.array([str(level) for level in self.levels])
            labels = [" or ".join(text[kinds == kind]) for kind in range(len(marks))]
        codes = np.searchsorted((marks[1:] + marks[:-1]) / 2, x[:, self.places] @ direction)
        found = pd.Categorical.from_codes(codes, labels)
        return found.reorder_categories([labels[kind] for kind in np.argsort(first)])


@dataclass(frozen=True)
class Columns:
    """What a design's columns are, the intercept aside. A matrix holds those that are `present`."""

    names: Sequence[str]
    present: Array
    factors: Sequence[_Factor] = ()
    logical: Collection[str] = ()

    @classmethod
    def of(cls, encoder: Encoder) -> Columns:
        factors = []
        for factor, places, coding in encoder.codings():
            declared = re.fullmatch(rf"{DECLARES}\([^(]*(,.*)?\)", factor.text)
            plain = [name for name, _ in factor.needs if declared and name not in encoder.names]
            names = [*plain[:1], factor.text]
            factors.append(_Factor(names, factor.levels or (), places - 1, coding))
        logical = [factor.text for factor in encoder.factors if factor.logical]
        return cls(encoder.names[1:], np.ones(len(encoder.names) - 1, bool), factors, logical)

    def within(self, whole: Array, part: Array) -> Columns:
        """The same for `part`, which has some columns of the `whole` design, in their order."""
        present, j = np.zeros(whole.shape[1], dtype=bool), 0
        for k, column in enumerate(whole.T):
            if j < part.shape[1] and np.array_equal(column, part[:, j]):
                present[k], j = True, j + 1
        return replace(self, present=present[1:])

    def layout(self, estimator: Any) -> Layout:
        """A frame if the estimator's settings ask for columns by name or dtype; else an array."""
        inside = list(parts(estimator))
        asked = _strings(inside) & {*self.names, *(n for f in self.factors for n in f.names)}
        selectors = [part for part in inside if hasattr(part, "dtype_include")]
        if not asked and not selectors:
            return np.array
        fussy = any(type(part).__module__.startswith(("lightgbm", "xgboost")) for part in inside)
        return partial(self._frame, asked, _factor_dtype(selectors), fussy, bool(selectors))

    def _frame(self, asked: set[str], dtype: Any, fussy: bool, typed: bool, x: Array) -> Any:
        """A factor is one column if it is `asked` for, or if the frame is `typed`; else dummies."""
        # An absent column is constant, so that a learner which names it still runs.
        full = np.zeros((len(x), len(self.names)))
        full[:, self.present] = x
        found = {
            j: (name, column.astype(bool) if typed and name in self.logical else column)
            for j, (name, column) in enumerate(zip(self.names, full.T, strict=True))
        }
        for k, factor in enumerate(self.factors):
            named = [name for name in factor.names if name in asked]
            if named or (typed and not any(self.names[j] in asked for j in factor.places)):
                for j in factor.places:
                    del found[j]
                place = factor.places[0] if len(factor.places) else len(self.names) + k
                values = pd.Series(factor.decode(full)).astype(dtype)
                found[place] = (named or factor.names)[0], values
        columns: dict[str, Any] = {}
        for _, (name, values) in sorted(found.items()):
            name = _RESERVED.sub("_", name) if fussy and name not in asked else name
            while name in columns:
                name += "_"
            columns[name] = values
        return pd.DataFrame(columns)


def _strings(inside: Sequence[Any]) -> set[str]:
    """The texts that may be names of columns: those in collections, less the names of steps."""
    found: set[str] = set()
    for part in inside:
        if isinstance(part, list | tuple | set | Mapping | pd.Index | np.ndarray):
            items = list(part.flat if isinstance(part, np.ndarray) else part)
            step = isinstance(part, tuple) and any(
                hasattr(v, "fit") or str(v) in ("passthrough", "drop") for v in items[1:2]
            )
            found.update(item for item in items[step:] if isinstance(item, str))
    return found


def _factor_dtype(selectors: Sequence[Any]) -> Any:
    """The dtype under which the selectors look for factors; under another they would drop them."""
    kinds = ("category", object, "string", "int64", "float64")
    probe = pd.DataFrame({j: pd.Series([1]).astype(kind) for j, kind in enumerate(kinds)})
    sought = []
    for selector in selectors:
        for dtypes in (selector.dtype_include, selector.dtype_exclude):
            if dtypes is None:
                continue
            # pandas 3 warns that object also selects text.
            with warnings.catch_warnings(action="ignore"):
                own = [kinds[j] for j in probe.select_dtypes(dtypes)]
            if "int64" in own and "float64" not in own:
                raise DataError(
                    "A learner selects integer columns by dtype, but a formula's numbers are all "
                    "floats. Select them by name, or mark them as factors with C()."
                )
            sought += own
    return next((kind for kind in kinds[:3] if kind in sought), "category")
