"""Each row's influence on a sum over the samples, whose sizes are taken as fixed."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, across_parts
from causalcombo.estimators.late_2rd.samples import Samples, Sum
from causalcombo.inference import ByRow, Index
from causalcombo.questions.effects.signal import Total


def linearise(samples: Samples, total: Sum, parts: Mapping[Any, Array] | None = None) -> Total:
    """Pass over the rows for what their influence needs. `parts` are the sum's, by sample."""
    if parts is None:
        parts = {label: samples.mean(Sum(total.terms, [label])) for label in total.among}
    value, data = np.sum(list(parts.values()), axis=0), samples.data
    by_row = partial(_by_row, samples, total, len(value))
    carried = None if samples.shift is None else samples.shift.carry(partial(by_row, None))
    outside = [
        parts.get(s.label, 0 * value) / s.share * s.share_variance**0.5
        for s in data.samples
        if s.share
    ]
    influence = partial(_influence, partial(by_row, parts), carried)
    return Total(value, influence, np.reshape(outside, (len(outside), len(value))))


def _by_row(
    samples: Samples, total: Sum, width: int, parts: Mapping[str, Array] | None, rows: Index
) -> Array:
    """Return what any of the rows end to end add to the sum, less their shares of any `parts`."""
    everything = samples.data.everything

    def of_sample(position: int, own: Index) -> Array:
        block = samples.block(everything[position], own)
        if not block.has(total.among):
            return np.zeros((width, len(block.weights)))
        values = total.terms(block).T * block.mass
        if parts is not None:
            values -= parts[block.sample.label][:, None] * block.weights
        return values

    return across_parts(of_sample, [len(sample) for sample in everything], rows)


def _influence(own: ByRow, carried: ByRow | None, rows: Index) -> Array:
    return (own(rows) if carried is None else own(rows) + carried(rows)).T
