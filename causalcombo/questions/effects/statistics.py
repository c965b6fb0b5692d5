"""Statistics of one signal, which go to the spine together and so share their draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array, among
from causalcombo.errors import EstimationError
from causalcombo.inference import ErrorSpec, Estimate, Index, Inference, infer, ratio
from causalcombo.questions.effects.signal import Signal, Terms, Total

NO_GAP = 2e-10

#: Gives a row of values for each of some redrawn signals, with NaN where it fails.
Refit: TypeAlias = Callable[[Sequence[Signal]], Array]


@dataclass(frozen=True, eq=False)
class Statistic:
    """Values that err by `gain` times the error of `total`, or without a gain are that total.

    Those that lead and have `names` are what a result reports. `doubt` is the change in the values
    for one standard error of something that neither the rows nor the signal account for.
    """

    values: Array
    total: Total
    refit: Refit
    gain: Array | None = None
    names: Sequence[str] = ()
    doubt: Array | None = None

    @classmethod
    def of_means(cls, signal: Signal, terms: Terms) -> Statistic:
        """The means of some terms."""
        total = signal.total(terms)
        return cls(total.value, total, partial(signal.means, terms))

    def take(self, chosen: Index) -> Statistic:
        """Some of the values, which must start with those that have names."""
        gain = np.eye(len(self.values)) if self.gain is None else self.gain
        whole = self.refit
        return replace(
            self,
            values=self.values[chosen],
            refit=lambda draws: whole(draws)[:, chosen],
            gain=gain[chosen],
            doubt=among(self.doubt, chosen),
        )

    def named(self) -> Statistic:
        """The values that have names, alone."""
        return self.take(slice(len(self.names)))

    def moved(self, changes: Array) -> Array:
        """Return the change in the values for each row of changes in the total."""
        return changes if self.gain is None else changes @ self.gain.T


def mean_effects(
    signal: Signal, terms: Terms, total: Total, names: Sequence[str], doubt: Array
) -> Statistic:
    """Return some tops over one bottom, and then the `total` of those `terms`, the bottom last."""
    identity = np.eye(len(total.value))

    def refit(draws: Sequence[Signal]) -> Array:
        sums = signal.means(terms, draws)
        bottoms = np.where(np.abs(sums[:, -1:]) < NO_GAP, np.nan, sums[:, -1:])
        return np.hstack([signal.scale * sums[:, :-1] / bottoms, sums])

    effects, slopes = ratio(total.value, signal.scale * identity[:-1], identity[-1])
    values, gain = np.r_[effects, total.value], np.vstack([slopes, identity])
    doubt = np.pad(signal.scale * doubt, (0, len(identity)))
    return Statistic(values, total, refit, gain, names, doubt if doubt.any() else None)


def one_by_one(function: Callable[[Signal], Array], size: int) -> Refit:
    """Make a refit of a `function` that solves for so many values afresh in each draw."""

    def refit(draws: Sequence[Signal]) -> Array:
        values = np.full((len(draws), size), np.nan)
        for row, draw in enumerate(draws):
            with suppress(EstimationError, np.linalg.LinAlgError):
                values[row] = function(draw)
        return values

    return refit


def _laid_out(statistics: Sequence[Statistic], parts: Sequence[Array]) -> Array:
    """Join each statistic's columns, with all that have names first, as the spine wants them."""
    cut = [np.split(own, [len(s.names)], axis=-1) for s, own in zip(statistics, parts, strict=True)]
    return np.concatenate([pair[side] for side in (0, 1) for pair in cut], axis=-1)


def _refit(
    signal: Signal, statistics: Sequence[Statistic], counts: Array, rng: np.random.Generator | None
) -> Array:
    doubted = [s for s in statistics if s.doubt is not None and rng is not None]
    draws, normals = {}, []
    for row, own in enumerate(counts):
        with suppress(EstimationError, np.linalg.LinAlgError):
            draws[row] = signal.redrawn(own, rng)
            normals.append({s: rng.normal() for s in doubted if rng is not None})
    values = np.full((len(counts), sum(len(s.values) for s in statistics)), np.nan)
    if draws:
        parts = [s.refit(list(draws.values())) for s in statistics]
        for s, part in zip(statistics, parts, strict=True):
            if s in doubted and s.doubt is not None:
                # A doubt's sign is arbitrary here, and a seed must keep giving the same draws.
                part += np.outer([n[s] for n in normals], s.doubt) * np.copysign(1, s.doubt[0])
        values[list(draws)] = _laid_out(statistics, parts)
        values[np.isnan(values).any(axis=1)] = np.nan
    return values


def estimate(signal: Signal, statistics: Sequence[Statistic]) -> Estimate:
    """Hand the statistics over to the spine as one."""
    lay_out = partial(_laid_out, statistics)

    def influence(rows: Index) -> Array:
        return lay_out([s.moved(s.total.influence(rows)) for s in statistics])

    values, names = (
        lay_out([s.values for s in statistics]),
        [n for s in statistics for n in s.names],
    )
    doubts = [
        lay_out([doubt if other is s else 0 * other.values for other in statistics])
        for s in statistics
        if (doubt := s.doubt) is not None
    ]
    # A statistic on another form of the signal may have no such errors.
    most = max(len(s.total.outside) for s in statistics)
    each = [np.pad(s.total.outside, ((0, most - len(s.total.outside)), (0, 0))) for s in statistics]
    outside = np.vstack([lay_out(list(map(Statistic.moved, statistics, each))), *doubts])
    return Estimate(
        [*names, *(f"value {j}" for j in range(len(values) - len(names)))],
        values,
        influence,
        refit=partial(_refit, signal, statistics),
        keys=signal.keys,
        reported=len(names),
        outside=outside[outside.any(axis=1)] if outside.any() else None,
    )


def infer_each(
    signal: Signal, statistics: Mapping[str, Statistic], errors: ErrorSpec
) -> tuple[Inference, dict[str, Inference]]:
    """Return the inference on all values that have names, and by statistic on its other values."""
    joined = estimate(signal, list(statistics.values()))
    inference = infer(joined, signal.sampling, errors)
    check_finite(inference.cov)
    start, rest, others = joined.n_reported, replace(inference, linear=None), {}
    for key, statistic in statistics.items():
        if count := len(statistic.values) - len(statistic.names):
            others[key], start = rest.select(slice(start, start + count)), start + count
    return inference.select(range(joined.n_reported)), others


def check_finite(*arrays: Array) -> None:
    """Refuse a fit that overflowed."""
    if not all(np.isfinite(values).all() for values in arrays):
        raise EstimationError("The fit overflowed. Look for extreme covariate values or weights.")
