"""Why a frame may be something other than it was passed as, and what settles it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inputs.cells import lookalikes
from causalcombo.inputs.cells.table import Cells, lost_means
from causalcombo.inputs.frames.libraries import column_names
from causalcombo.inputs.frames.reader import Reader


def doubt(
    reader: Reader, outcome: Array | None, used: Collection[str], others: Sequence[Reader]
) -> str | None:
    """The first doubt about one source, from which the columns `used` are read."""
    if reader.source.reread:
        return None
    cells = reader.cells
    found = _of_cells(reader, cells, outcome, used) if cells else _of_rows(reader, others)
    return next(filter(None, found), None)


def _of_rows(reader: Reader, others: Sequence[Reader]) -> Iterator[str | None]:
    read = reader.variables.get("outcome")
    frame, columns = reader.frame, read.columns if read else ()
    if reader.has("weights"):
        # Within clusters only weighted sums matter, and those are the same either way.
        if not reader.has("cluster"):
            name, weights = reader.variables["weights"].name, reader.stated_weights
            yield lookalikes.counts_as_weights(frame, reader.rows.kept, weights, name, columns)
        return
    for other in others:
        if other.cells and (name := other.cells.count) in column_names(frame):
            yield (
                f"{reader.label} has a column {name!r}, which is the count in {other.label}, but "
                "is a plain frame, so each row is one person. If they are cells, wrap it in "
                "cc.Cells too. If not, drop that column."
            )
    yield lookalikes.cells_as_rows(frame, columns, reader.label)


def _of_cells(
    reader: Reader, cells: Cells, outcome: Array | None, used: Collection[str]
) -> Iterator[str | None]:
    counts, read = reader.rows.people.counts, reader.variables.get("outcome")
    if counts is None:
        return
    table, without = reader.frame[reader.rows.kept], reader.bookkeeping
    yield _clustered_by_position(reader, counts)
    if cells._collapsed:
        return
    yield lookalikes.totals_among_cells(table, without, counts)
    name = read.name if read and read.name in table.columns else None
    # Within clusters, a mean needs no standard deviation.
    spared = {name} if reader.has("cluster") else set()
    yield lookalikes.undeclared_means(table, set(used) - without - spared, name)
    if read is None or outcome is None:
        return
    without = without | read.source_columns()
    declared = cells.sd if isinstance(cells.sd, dict) else ()
    if read.name not in declared:
        yield lookalikes.totals_as_outcome(table, without, counts, outcome, read.name)
    if reader.mean is not None:
        yield lost_means(cells, reader.mean, reader.people.each(len(reader.frame)))
    elif read.name not in spared:
        yield lookalikes.means_without_sd(table, without, counts, outcome, read.name)


def _clustered_by_position(reader: Reader, counts: Array) -> str | None:
    """On rows the index is a person's id, and links samples. On cells it is no such thing."""
    cluster, index = reader.variables.get("cluster"), reader.frame.index
    if cluster is None or cluster.columns or any(index.names) or counts.max() == 1:
        return None
    kept = reader.rows.kept
    if not np.array_equal(cluster.labels(kept), index[kept]):
        return None
    return (
        f"cluster= is the index of {reader.label}, which makes each cell one cluster, so its "
        "people count as a single observation. Cells cannot link a person across samples: leave "
        "cluster= out. If the cells are true clusters, name their column."
    )
