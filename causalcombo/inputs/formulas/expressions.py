"""Computing a term such as ``log(x + 1)``, on the fitting data and again on new data."""

from __future__ import annotations

import ast
import copy
import inspect
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inputs.arguments import shorten
from causalcombo.inputs.cuts import tied
from causalcombo.inputs.formulas import functions
from causalcombo.inputs.formulas.categories import Categories, uncoded
from causalcombo.inputs.formulas.rewrite import Rewriter, parse
from causalcombo.inputs.formulas.scopes import Binder, Captured, Scope, frozen
from causalcombo.inputs.frames.columns import FLOAT, Column, read_labels, read_values

#: A column's name, and whether it is wanted as labels even if it holds numbers.
Need: TypeAlias = tuple[str, bool]

_ROWS_REMEMBERED = 200
_MOST_REPEATS = 2**18
# What may jump between two numbers that are nearly equal.
_JUMPS = re.compile(
    r"[<>%]|[=!]=|//|\b(q?cut|floor|ceil(ing)?|trunc|sign|round|integer|in|digitize|searchsorted"
    r"|between|isin|C|factor|ordered|interaction)\b"
)
_SPELLINGS = {
    r"\$": "Name a column alone, without its frame and $.",
    r"\bif\b": "Write ifelse(test, yes, no).",
    r"\[\s*,": "Use the whole term, or make its columns in the frame.",
    r"(?<!:):(?!:)": "Write a range as seq(from, to), and a product as a * b.",
    r"%": "The operators between % signs are %in%, %% and %/%.",
    r"": "Check its operators, commas and quotes.",
}
_LEARNED: ContextVar[Mapping[str, Expression]] = ContextVar("learned")


@contextmanager
def learned_as(others: Iterable[Expression]) -> Iterator[None]:
    """Have terms with the text of one of the `others` start from its knots, breaks and centres."""
    token = _LEARNED.set({other.text: other for other in others})
    try:
        yield
    finally:
        _LEARNED.reset(token)


class Expression:
    """A term, bound to columns, formula functions and the caller's names.

    What the caller's scope supplies is captured, so that the term can be evaluated again on new
    data or after pickling. A term that may jump, or whose value `meets_a_cut` later, reads its
    columns without their rounding errors.
    """

    def __init__(
        self,
        text: str,
        columns: Collection[str],
        scope: Scope,
        absent: Callable[[str], DataError],
        meets_a_cut: bool = False,
    ) -> None:
        binder = Binder(text, columns, scope, absent)
        rewriter = Rewriter(binder.columns, binder.builtins)
        try:
            # Syntax comes first, or data$age would be reported as an unknown column.
            parse(
                text,
                lambda name: "x",
                lambda name, _: name * (name[0] == "." and name not in columns) or "x",
            )
            tree = rewriter.keep_logical(parse(text, binder.column, binder.name))
            self._source = ast.unparse(rewriter.visit(tree))
        except DataError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            hint = next(hint for sign, hint in _SPELLINGS.items() if re.search(sign, text))
            raise DataError(f"Cannot read the term {shorten(text)!r}. {hint}") from None
        if not rewriter.needs:
            if binder.constants:
                raise absent(binder.constants[0])
            raise DataError(f"The term {shorten(text)!r} uses no column of the data.")
        self.text, self.notes = text, binder.notes
        self.needs: list[Need] = list(dict.fromkeys(rewriter.needs.values()))
        #: False when a row's value depends on the other rows, as a rank does.
        self.rowwise = True
        self._inputs, self._foreign = rewriter.needs, rewriter.foreign
        self._builtins, self._variables = binder.builtins, binder.variables
        self._captured = Captured({name: scope[name] for name in binder.variables.values()})
        own = any(map(inspect.isfunction, self._captured.values()))
        self._typed = meets_a_cut or own or bool(_JUMPS.search(text))
        self._module = scope.get("__name__")
        known = _LEARNED.get({}).get(text)
        self._state: dict[int, Any] = copy.deepcopy(known.learned) if known else {}
        self._witness: tuple[dict[Need, Column], Array] | None = None

    @property
    def learned(self) -> dict[int, Any]:
        """What the term has taken from the data."""
        return self._state

    def learn(
        self, columns: Mapping[Need, Column], people: People = ONE_EACH, *, whole: bool
    ) -> Any:
        """Compute the term, and fix what it takes from the data and from the caller.

        `whole` says that the rows are all those of one frame, so that each has its neighbours.
        Each row stands for `people`.
        """
        n = len(columns[self.needs[0]])
        for name, given in self._captured.items():
            sized = isinstance(given, list | tuple) or (
                isinstance(given, np.ndarray) and given.ndim
            )
            if sized and (len(given) == n or len(given) >= people.behind(columns[self.needs[0]])):
                raise DataError(
                    f"There is no column {name!r}, and your variable of that name, with "
                    f"{len(given):,} values, is not used in its place. Add it to the frame."
                )
        if self._foreign and not people.one_each:
            value = self._learn_from_people(columns, people)
        else:
            value = self._evaluate(columns, self._state, people)
        self._captured = Captured(
            {k: frozen(v, self._module, {}) for k, v in self._captured.items()}
        )
        if not self._foreign:
            return value
        # What unknown code does can only be tried out: on shuffled rows, and on a few alone.
        plain = _plain(value)

        def part(rows: Array) -> tuple[dict[Need, Column], Array]:
            return {need: columns[need][rows] for need in self.needs}, plain[rows]

        order_free = self._gives(*part(np.random.default_rng(0).permutation(n)))
        if not (order_free or whole):
            raise DataError(
                f"The term {shorten(self.text)!r} depends on the order of the rows, but here rows "
                "are dropped or samples are joined, so they would have other neighbours. Compute "
                "it as a column first."
            )
        peak = plain.reshape(n, -1)[:, 0].argmax() if plain.dtype != object else 0
        self.rowwise = order_free and self._gives(*part(np.unique([peak, n // 2, n - 1])))
        if self.rowwise and self._captured:
            spread = np.linspace(0, n - 1, _ROWS_REMEMBERED).astype(int)
            self._witness = part(np.unique([peak, *spread]))
        return value

    def _learn_from_people(self, columns: Mapping[Need, Column], people: People) -> Any:
        """Unknown code cannot take counts, so it is run on repeated rows.

        Where those would be too many, it must give the same whether or not rows are repeated.
        """
        sizes = people.each(len(columns[self.needs[0]]))
        times = np.ceil(sizes * min(_MOST_REPEATS / sizes.sum(), 1.0)).astype(np.intp)
        rows, heads = np.repeat(np.arange(len(sizes)), times), np.cumsum(times) - times
        shares = np.ones(len(rows), np.int64)
        shares[heads] += sizes - times
        repeated = {need: columns[need][rows] for need in self.needs}
        each = _plain(self._evaluate(repeated, self._state, People(shares)))
        if len(rows) < sizes.sum():
            self._state.clear()
        value = self._evaluate(columns, self._state, people)
        if not _same(_plain(value)[rows], each):
            raise DataError(
                f"The term {shorten(self.text)!r} depends on the sample as a whole, and cannot see "
                "the counts of the cells. Compute it as a column, or use mean(), sd(), median(), "
                "quantile(), scale() or a spline, which do."
            )
        return value

    def apply(self, columns: Mapping[Need, Column]) -> Any:
        """Compute the term on other rows, as it was computed in the fit."""
        if self._witness is not None and not self._gives(*self._witness):
            raise DataError(
                f"The term {shorten(self.text)!r} no longer gives the values that it gave in the "
                "fit: something that your function reads has changed. Restore it, or fit again."
            )
        return self._evaluate(columns, copy.deepcopy(self._state))

    def _gives(self, columns: Mapping[Need, Column], expected: Array) -> bool:
        try:
            value = _plain(self._evaluate(columns, copy.deepcopy(self._state)))
        except DataError:
            return False
        return _same(value, expected)

    def _evaluate(
        self, columns: Mapping[Need, Column], state: dict[int, Any], people: People = ONE_EACH
    ) -> Any:
        """The value on each row: a column, a matrix, or `Categories`."""
        names = {
            **{alias: functions.constant(name) for alias, name in self._builtins.items()},
            **{alias: self._captured[name] for alias, name in self._variables.items()},
            **{f"_{name}": function for name, function in functions.OPERATORS.items()},
            # A mean or a quantile belongs to the fitting data, like the state of a transform.
            "_remember": lambda key, v: state.setdefault(key, v) if np.isscalar(v) else v,
            "_call": partial(functions.call, people),
            "_memory": state,
        }
        for alias, need in self._inputs.items():
            # A copy, since a function of the caller's might write to its argument.
            given = columns[need]
            given = tied(given) if self._typed and given.dtype == FLOAT else given
            column = pd.Series(given, name=need[0], copy=True)
            as_number = column.dtype == bool and not alias.endswith("__logical")
            column = column.astype(FLOAT) if as_number else column
            names[alias] = Categories(column.array) if need[1] else column
        try:
            with np.errstate(all="ignore"):
                value = eval(self._source, names)
        except CausalComboError:
            raise
        except Exception as error:
            raise DataError(
                f"The term {shorten(self.text)!r} cannot be computed: {shorten(str(error), 250)}"
            ) from error
        return self._per_row(value, len(column))

    def _per_row(self, value: Any, n: int) -> Any:
        if isinstance(value, Categories) and len(value.labels) == n:
            return value
        shape = getattr(value, "shape", (len(value),) if isinstance(value, list) else ())
        if not isinstance(shape, tuple) or shape[:1] != (n,) or len(shape) > 2 or 0 in shape:
            raise DataError(f"The term {shorten(self.text)!r} does not give one value per row.")
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(pd.RangeIndex(n)):
            raise DataError(f"The term {shorten(self.text)!r} reorders or relabels the rows.")
        if len(shape) == 1:
            series = pd.Series(value)
            if series.dtype.kind == "b" and not series.hasnans:
                return series.to_numpy(dtype=bool)
            # Text that a term returns is meant as labels, even if it reads as numbers.
            text = series.dtype.kind in "OU" and isinstance(series.iloc[0], str)
            return (read_labels if text else read_values)(series, self.text)
        try:
            return np.asanyarray(value).astype(np.float64, casting="safe", copy=False)
        except TypeError:
            raise DataError(f"The term {shorten(self.text)!r} is not all numbers.") from None


def _same(value: Array, expected: Array) -> bool:
    if value.shape != expected.shape or object in (value.dtype, expected.dtype):
        return np.array_equal(value, expected)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(value, expected, rtol=0, atol=1e-9 * scale, equal_nan=True)


def _plain(value: Any) -> Array:
    """A term's values in a form that can be compared."""
    value = uncoded(value)
    if isinstance(value, np.ndarray):
        return np.asarray(value, dtype=float)
    return np.where(pd.isna(value), "", np.asarray(value, dtype=object))
