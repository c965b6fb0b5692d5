"""Running one function on every block of a frame's rows, in whichever engine holds them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.engine.parallel import progress_bar
from causalcombo.errors import DataError
from causalcombo.inference import ErrorSpec
from causalcombo.inputs.frames.libraries import Framed, as_frame, from_narwhals, read_schema

#: What a function finds in some rows. Those of two blocks are joined key by key, with ``+=``.
Tally: TypeAlias = dict[Any, Any]
Job: TypeAlias = Callable[[pd.DataFrame], Tally]

_BLOCK = 2**16
_JOINED_AT_ONCE = 4
# In bytes, too few for a mapping of their own; and how many make up a worker's room, and a span.
_PIECE, _PIECES, _SPAN = 120_000, 1500, 250


def join(first: Tally, second: Tally) -> Tally:
    """Add `second` to `first`, in place."""
    for key, value in second.items():
        if key not in first:
            first[key] = value
        elif isinstance(value, dict):
            join(first[key], value)
        else:
            first[key] += value
    return first


def joined(tallies: Iterable[Tally]) -> Tally:
    return reduce(join, tallies, {})


@dataclass(frozen=True, eq=False)
class Scan:
    """A frame's rows, or those whose columns are `among` some values.

    `seen` has what earlier readings found of the whole frame, which later ones must find too.
    """

    frame: Any
    label: str
    errors: ErrorSpec
    among: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    seen: Tally = field(default_factory=dict)

    @classmethod
    def of(cls, frame: Any, label: str, errors: ErrorSpec) -> Scan:
        import narwhals.stable.v2 as nw
        from narwhals.dependencies import is_dask_dataframe

        if isinstance(frame, Framed):
            raise DataError(f"{label} is a table of cells, which needs no Large. Pass it as it is.")
        if isinstance(frame, pd.DataFrame | Mapping):
            frame = as_frame(frame, label)
        elif not is_dask_dataframe(frame) and not isinstance(
            nw.from_native(frame, pass_through=True), nw.DataFrame | nw.LazyFrame
        ):
            raise DataError(
                f"{label} must be a Dask, polars, Arrow or pandas frame or a DuckDB relation, not "
                f"{type(frame).__name__}. Open files with duckdb.read_parquet or the like."
            )
        return cls(frame, label, errors)

    @property
    def header(self) -> pd.DataFrame:
        """The columns, without rows."""
        import narwhals.stable.v2 as nw

        if isinstance(self.frame, pd.DataFrame) or self.in_dask:
            return pd.DataFrame(columns=list(map(str, self.frame.columns)))
        return pd.DataFrame(columns=read_schema(nw.from_native(self.frame), self.label).names())

    @property
    def in_dask(self) -> bool:
        from narwhals.dependencies import is_dask_dataframe

        return bool(is_dask_dataframe(self.frame))

    def __call__(self, job: Job, columns: Iterable[str], doing: str) -> Tally:
        """The tally of all blocks. Each is pandas, with at least these `columns`."""
        names = list(dict.fromkeys([*columns, *self.among]))
        work = partial(_on_rows, job, self.among)
        if self.in_dask:
            found = _by_partition(self.frame, names, work, doing, self.errors.progress)
        else:
            found = self._streamed(names, work, doing)
        self._check_same(found.get("seen", {None: 0}))
        own: Tally = found.get("found", {})
        return own

    def _streamed(self, names: list[str], work: Job, doing: str) -> Tally:
        from joblib import Parallel, delayed

        found: Tally = {}
        threads = Parallel(self.errors.n_jobs, return_as="generator", require="sharedmem")
        bar = progress_bar(self.seen.get(None, 0), doing, self.errors.progress, "row")
        with bar, closing(_blocks(self.frame, names)) as blocks:  # type: ignore[type-var]
            for tally in threads(delayed(work)(block) for block in blocks):
                bar.update(tally.get("seen", {}).get(None, 0))
                join(found, tally)
        return found

    def _check_same(self, seen: Tally) -> None:
        for key, now in seen.items():
            before: Any = self.seen.setdefault(key, now)
            slack = 0 if key is None else 1e-9 * before[1]
            if np.any(np.abs(np.subtract(now, before)) > slack):
                what = f"{now:,} rows, and before {before:,}" if key is None else f"another {key!r}"
                raise DataError(
                    f"{self.label} is read several times, and this time it gave {what}. Store a "
                    "stream, a random sample or a table that is still growing as files first."
                )


def _on_rows(job: Job, among: Mapping[str, Sequence[Any]], rows: pd.DataFrame) -> Tally:
    found: Tally = {}
    for start in range(0, len(rows), _BLOCK):
        block = rows.iloc[start : start + _BLOCK].rename(columns=str).reset_index(drop=True)
        join(found, {"seen": _checksums(block)})
        for name, values in among.items():
            block = block[block[name].isin(values)]
        if len(block):
            join(found, {"found": job(block)})
    return found


def _checksums(block: pd.DataFrame) -> Tally:
    """The number of rows, and each numeric column's sum and sum of sizes."""
    found: Tally = {None: len(block)}
    for name, column in block.items():
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            if not np.isfinite(size := np.abs(values).sum()):
                size = np.abs(values := values[np.isfinite(values)]).sum()
            found[name] = np.array([values.sum(), size])
    return found


def _blocks(frame: Any, names: list[str]) -> Iterator[pd.DataFrame]:
    """Stream some columns out of any engine but Dask."""
    import narwhals.stable.v2 as nw
    from narwhals.dependencies import is_duckdb_relation

    if isinstance(frame, pd.DataFrame):
        yield from (frame.iloc[j : j + _BLOCK][names] for j in range(0, len(frame), _BLOCK))
        return
    whole = nw.from_native(frame)
    schema = whole.collect_schema()
    # Engines read syntax into names, so columns go by their places.
    places = [schema.names().index(name) for name in names]
    if is_duckdb_relation(frame):
        import pyarrow as pa

        chosen = frame.project(", ".join(f"#{j + 1}" for j in places))
        reader = pa.RecordBatchReader.from_stream(chosen)
        batches = (pa.Table.from_batches([batch]) for batch in reader)
    elif isinstance(whole, nw.LazyFrame):
        chosen = whole.select(nw.nth(places)).to_native()
        batches = chosen.collect_batches(chunk_size=_BLOCK, engine="streaming")
    else:
        batches = (whole[j : j + _BLOCK, places].to_native() for j in range(0, len(whole), _BLOCK))
    for batch in batches:
        columns = zip(names, nw.from_native(batch).iter_columns(), strict=True)
        yield pd.DataFrame({n: from_narwhals(c, schema[n]) for n, c in columns}, copy=False)


def _by_partition(
    frame: Any, names: list[str], work: Job, doing: str, progress: bool | None
) -> Tally:
    """The same work as tasks of Dask's, on whichever scheduler is in use."""
    import dask
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    labels = {str(name): name for name in frame.columns}
    partitions = frame[[labels[name] for name in names]].to_delayed()
    # The models travel once to each worker, and not once with each task.
    shared = dask.delayed(_Held(work), traverse=False)
    tasks = [dask.delayed(_Held.run)(shared, partition) for partition in partitions]
    client = getattr(get_scheduler(collections=tasks), "__self__", None)
    with progress_bar(len(tasks), doing, progress, "partition") as bar:
        if hasattr(client, "cancel"):
            return joined(_on_cluster(client, tasks, bar))
        keys = {task.key for task in tasks}
        while len(tasks) > 1:
            starts = range(0, len(tasks), _JOINED_AT_ONCE)
            tasks = [dask.delayed(joined)(tasks[j : j + _JOINED_AT_ONCE]) for j in starts]
        with Callback(posttask=lambda key, *_: bar.update(key in keys)):
            found: Tally = tasks[0].compute(optimize_graph=False)
    return found


class _Held:
    """A job that Dask takes for data."""

    def __init__(self, work: Job) -> None:
        self.work = work

    def run(self, partition: pd.DataFrame) -> Tally:
        # Dask has glibc return all freed memory at once, so each array would be mapped afresh,
        # which takes most of the time. Memory that is freed between these posts is used again.
        posts = [np.empty(_PIECE, np.uint8) for _ in range(_PIECES)][_SPAN - 1 :: _SPAN]
        found = self.work(partition)
        posts.clear()
        return found


def _on_cluster(client: Any, tasks: list[Any], bar: Any) -> Iterator[Tally]:
    """Each partition's tally as it is done. Dask runs again whatever a lost worker held."""
    from distributed import as_completed

    waiting = {future.key: future for future in client.compute(tasks)}
    try:
        for future in as_completed(waiting.values()):
            yield future.result()
            waiting.pop(future.key).release()
            bar.update()
    finally:
        client.cancel(list(waiting.values()))
