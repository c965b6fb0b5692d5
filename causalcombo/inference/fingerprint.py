"""Enough about a sample's values to tell later whether another fit used the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalcombo.engine.counts import among
from causalcombo.engine.linalg import Array
from causalcombo.inputs import Design, Sample

_ROWS = 4096
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# A column with more values than this does not agree in two unrelated frames by design.
_TELLING_VALUES = 10


def _mixed(bits: Array) -> Array:
    bits = (bits ^ (bits >> np.uint64(32))) * _MIXER
    return np.asarray((bits ^ (bits >> np.uint64(32))) * _MIXER)


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """One byte for each used column in some rows, which their index `labels` alone select.

    For a table of cells it has their `counts` too.
    """

    labels: Array
    columns: Mapping[str, Array]
    counts: Array | None = None

    @classmethod
    def of(cls, design: Design, sample: Sample) -> Fingerprint | None:
        """None if the index is named or is not of integers, and so can be taken at its word."""
        index = sample.rows.index
        if index.name is not None or not pd.api.types.is_integer_dtype(index) or index.hasnans:
            return None
        labels = index.to_numpy(np.int64)[sample.rows.kept]
        chance = _mixed(labels.view(np.uint64)) >> np.uint64(40)
        rows = np.flatnonzero(chance < 2**24 * _ROWS / len(labels))
        labels, counts = labels[rows], among(sample.rows.sizes, rows)
        if sample.rows.members is not None:
            rows = sample.rows.members.searchsorted(rows)
        # Means are compared in full when the cells are matched.
        roles = sample.values.keys() - ({"outcome"} if sample.rows.moments is not None else set())
        parts = [([design.names[role]], sample.values[role][rows, None]) for role in roles]
        parts += [(design.encoders[role].names[1:], x[rows, 1:]) for role, x in sample.x.items()]
        columns: dict[str, Array] = {}
        for names, values in parts:
            bits = np.where(np.isnan(values), 0.0, values + 0.0).view(np.uint64)
            columns |= zip(names, (_mixed(bits) >> np.uint64(56)).astype(np.uint8).T, strict=True)
        return cls(labels, columns, counts)

    def same_rows(self, other: Fingerprint) -> bool | None:
        """Whether common labels stand for the same rows; None if nothing can be compared."""
        _, mine, theirs = np.intersect1d(self.labels, other.labels, return_indices=True)
        sizes = among(self.counts, mine), among(other.counts, theirs)
        if any(size is not None for size in sizes) and not np.array_equal(*sizes):  # type: ignore[arg-type]
            return False
        agreeing, differing, telling = 0, 0, False
        for name in self.columns.keys() & other.columns.keys():
            own = self.columns[name][mine]
            if np.array_equal(own, other.columns[name][theirs]):
                count = len(np.unique(own))
                agreeing, telling = agreeing + (count > 1), telling or count > _TELLING_VALUES
            elif "(" not in name:
                # A spline or a centred column learns from other rows, and so may differ.
                differing += 1
        if differing:
            # The user may have changed a column between the fits. But cells agree by design.
            return self.counts is None and telling and agreeing >= differing
        return True if agreeing or self.counts is not None else None
