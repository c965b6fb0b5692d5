"""A group-by inside the engine that holds the rows, which hands back a table of moments."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError, warn
from causalcombo.inputs.arguments import shorten
from causalcombo.inputs.cells import moments
from causalcombo.inputs.cells.lookalikes import cells_as_rows
from causalcombo.inputs.cells.moments import LARGEST, Request
from causalcombo.inputs.frames.columns import OBJECT
from causalcombo.inputs.frames.libraries import from_narwhals, read_schema
from causalcombo.inputs.frames.lookup import check_not_shifted, get_column
from causalcombo.inputs.frames.orders import (
    from_partitions,
    one_dictionary,
    order_of,
    without_order,
)

# An engine's own variance loses as many digits as this ratio of mean to sd has.
_CONDITION = 1e6
# In cells larger than this, rounding in a running sum nears the mean's standard error sooner.
_LONG_SUM = 1e6
_FLOAT32 = float(np.finfo(np.float32).max)


def moments_of(data: Any, request: Request) -> pd.DataFrame:
    """The sorted table of moments of `data`, in whichever library that is."""
    from narwhals import dependencies

    if isinstance(data, pd.DataFrame):
        check_not_shifted(data, "data")
        _refuse_cells(data, request)
        return moments.of_rows(data, request)
    if dependencies.is_dask_dataframe(data):
        return _by_partition(data, request)
    rows = _numbered(data, request)
    table = _group_by(rows, request)
    limit = _CONDITION * np.minimum(1, _LONG_SUM / table["n"]) ** 1.5
    for j in range(len(request.outcomes)):
        sd = np.sqrt(table[f"squares{j}"] / table["n"])
        if ((sd > 0) & (table[f"anchor{j}"].abs() > limit * sd)).any():
            _read_again(rows, request, table, j)
    return table


def _read_again(rows: Any, request: Request, table: pd.DataFrame, j: int) -> None:
    """Replace one outcome's moments in `table` with ones that have kept their digits."""
    cells, own = [*request.keys, "n"], [f"anchor{j}", f"offset{j}", f"squares{j}"]
    try:
        again = _group_by(rows, request, split=j)
    except Exception as error:  # Each engine has its own for a stream that is used up.
        fault = f"failed ({shorten(str(error), 120)})"
    else:
        if again[cells].equals(table[cells]):
            table[own] = again[own]
            return
        fault = "gave other rows"
    warn(
        f"The means and sds of {request.outcomes[j]!r} may have lost digits. In some cell it is "
        f"very large beside its spread, which takes a second reading, and that {fault}. Store a "
        "stream or a random sample as a table first, or subtract a typical value from the outcome."
    )


def _positions(names: list[str], request: Request) -> list[int]:
    header = pd.DataFrame(columns=names)
    wanted = request.by + request.outcomes
    for name in wanted:
        get_column(header, name, "data")
    _refuse_cells(header, request)
    return [names.index(name) for name in wanted]


def _refuse_cells(frame: pd.DataFrame, request: Request) -> None:
    counted = "n" not in request.by + request.outcomes
    if counted and (doubt := cells_as_rows(frame, request.outcomes, "data")):
        raise DataError(doubt)


def _by_partition(data: Any, request: Request) -> pd.DataFrame:
    """Dask's variance, and narwhals' for it, subtract sums of squares. So its workers run ours."""
    names = request.by + request.outcomes
    if all(map(pd.api.types.is_string_dtype, data.dtypes)) and not any(
        len(data.partitions[j]) for j in range(data.npartitions)
    ):
        raise moments.no_rows()
    rows = data[[data.columns[i] for i in _positions(list(map(str, data.columns)), request)]]
    if tuple(rows.columns) != names:
        rows = rows.rename(columns=str)
    summarise = partial(_of_partition, request=request)
    meta = summarise(rows._meta)
    table = rows.reduction(summarise, partial(_of_partitions, request=request), meta=meta).compute()
    orders = table["orders"].iloc[0] if len(table) else ()
    for key, dtype in moments.of_rows(rows._meta, request).dtypes[request.keys].items():
        own = [order for name, order in orders if name == key]
        if isinstance(dtype, pd.CategoricalDtype):
            table[key] = from_partitions(table[key], own, dtype, rows)
        elif own:  # An Arrow dictionary of codes, of which some partition has three or more.
            table[key] = without_order(table[key])
    return moments.pool(table, request)


def _of_partition(rows: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A partition's moments, with its categories set aside so that Dask does not join them."""
    table = moments.of_rows(rows, request)
    keys = [key for key in request.keys if isinstance(table[key].dtype, pd.CategoricalDtype)]
    orders = frozenset((key, order_of(table[key])) for key in keys)
    return _with_orders(table.astype(dict.fromkeys(keys, OBJECT)), orders)


def _of_partitions(tables: pd.DataFrame, request: Request) -> pd.DataFrame:
    orders = frozenset().union(*tables["orders"].dropna())
    return _with_orders(moments.pool(tables, request), orders)


def _with_orders(table: pd.DataFrame, orders: frozenset[Any]) -> pd.DataFrame:
    """Dask passes on nothing but tables, so `orders` travels in the first row."""
    column = np.full(len(table), None)
    column[:1] = orders
    return table.assign(orders=pd.Series(column, dtype=OBJECT))


def _numbered(data: Any, request: Request) -> Any:
    """The columns as a lazy ``k0, k1, ..., y0, y1, ...``, since engines read syntax into names."""
    import narwhals.stable.v2 as nw
    from narwhals import dependencies

    names = [*request.keys, *(f"y{j}" for j in range(len(request.outcomes)))]
    if dependencies.is_duckdb_relation(data):
        places = zip(_positions(data.columns, request), names, strict=True)
        rows = nw.from_native(data.project(", ".join(f"#{i + 1} AS {new}" for i, new in places)))
    elif dependencies.is_pyarrow_table(data):
        table = data.select(_positions(data.column_names, request)).rename_columns(names)
        for i, key in enumerate(request.keys):
            table = table.set_column(i, key, one_dictionary(table[i]))
        for i in range(len(request.by), len(names)):
            if "int64" in str(table[i].type) and not table[i].type.num_fields:
                # Arrow refuses to round an integer unless it is told to.
                table = table.set_column(i, names[i], table[i].cast("float64", safe=False))
        rows = nw.from_native(table.unify_dictionaries()).lazy()
    else:
        frame = nw.from_native(data, pass_through=True)
        if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
            raise DataError(
                "data must be a pandas, polars, Arrow or Dask frame or a DuckDB relation, not "
                f"{type(data).__name__}. Open files with duckdb.read_parquet or the like."
            )
        schema = read_schema(frame, "data")
        # A file with only a header reads as text, which is then not what is wrong with it.
        if set(schema.dtypes()) <= {nw.String()} and not len(_collect(frame.lazy().head(1))):
            raise moments.no_rows()
        places = zip(_positions(schema.names(), request), names, strict=True)
        rows = frame.lazy().select(nw.nth(i).alias(new) for i, new in places)
    kinds = rows.collect_schema().dtypes()
    for name, kind in zip(request.by + request.outcomes, kinds, strict=True):
        if name in request.outcomes and not (kind.is_numeric() or kind == nw.Boolean):
            raise moments.not_numbers(name, kind)
        if kind.is_nested() or kind == nw.Object:
            raise moments.not_single(name)
    return rows


def _group_by(rows: Any, request: Request, split: int | None = None) -> pd.DataFrame:
    """One streaming pass. The outcome `split` keeps its digits however large it is.

    That outcome is cut into its nearest float32 and an exact, small remainder, and each cell in
    two by the remainder's sign. A part then either has one float32, so that the remainder holds
    all its spread, or spans half the gap between two, which is wide enough for the engine.
    """
    import narwhals.stable.v2 as nw

    outcomes = range(len(request.outcomes))
    # Those who lack the only outcome can be counted, which is faster than one more key.
    counted = len(outcomes) == 1 and bool(request.by)
    keys, sums = list(request.keys), [nw.len().alias("n")]
    for j in outcomes:
        y = nw.col(f"y{j}")
        # NaN becomes null. Infinity, at which DuckDB's variance raises, becomes merely too large.
        extreme = nw.when(~y.is_nan()).then(y.abs().clip(upper_bound=2 * LARGEST))
        rows = rows.with_columns(y.cast(nw.Float64))
        rows = rows.with_columns(nw.when(y.abs() <= LARGEST).then(y).otherwise(extreme))
        if counted:
            sums.append(y.count().alias("seen"))
        else:
            rows = rows.with_columns(y.is_null().alias(f"missing{j}"))
            keys.append(f"missing{j}")
        sums += [y.mean().alias(f"mean{j}"), y.var().alias(f"var{j}"), y.max().alias(f"max{j}")]
    if split is not None:
        y, high, low = nw.col(f"y{split}"), nw.col("high"), nw.col("low")
        rounded = y.clip(-_FLOAT32, _FLOAT32).cast(nw.Float32).cast(nw.Float64)
        rows = rows.with_columns(high=rounded).with_columns(low=y - high)
        rows = rows.with_columns(below=low < 0)
        keys.append("below")
        sums += [y.min().alias("min"), high.mean(), low.mean(), low.var().alias("low_var")]
    # The limit is applied in the engine, so that a key that is continuous brings no flood.
    parts = 1 if split is None else 2
    found = _collect(rows.group_by(keys).agg(sums).head(parts * request.max_cells + 1))
    request.check_cells(-(-len(found) // parts))
    return moments.pool(_as_moments(found, rows.collect_schema(), request, split), request)


def _collect(query: Any) -> Any:
    """Run a query. Before version 2, polars holds all the rows in memory unless told to stream."""
    return query.collect(**{"engine": "streaming"} if query.implementation.is_polars() else {})


def _as_moments(found: Any, schema: Any, request: Request, split: int | None) -> pd.DataFrame:
    """The engine's answer as a table of moments, in which a cell may have several rows."""
    import narwhals.stable.v2 as nw

    table = pd.DataFrame({key: from_narwhals(found[key], schema[key]) for key in request.keys})
    table["n"] = found["n"].to_numpy()

    def read(name: str) -> Any:
        return found[name].cast(nw.Float64).to_numpy()

    seen = read("seen" if "seen" in found.columns else "n")
    for j in range(len(request.outcomes)):
        most, variance = read(f"max{j}"), np.nan_to_num(read(f"var{j}"))
        moments.check_size(most, request.outcomes[j])
        anchor, offset, varies = read(f"mean{j}"), 0.0, variance > 0
        if j == split:
            ends = np.clip([read("min"), most], -_FLOAT32, _FLOAT32).astype(np.float32)
            narrow, varies = ends[0] == ends[1], read("min") < most
            variance = np.where(narrow, np.nan_to_num(read("low_var")), variance) * varies
            anchor, offset = np.where(narrow, ends[1], read("high")), read("low") * varies
        anchor = np.where(varies, anchor, most)
        table[f"anchor{j}"], table[f"offset{j}"] = anchor, offset
        table[f"squares{j}"] = variance * (seen - 1)
    if "seen" in found.columns:
        table = pd.concat([table.assign(n=seen), table.assign(n=table["n"] - seen, anchor0=np.nan)])
    return table[table["n"] > 0]
