"""The headline and the curve as the inference spine takes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import Estimate, Index
from causalcombo.regimes.curve.base import CurveFit
from causalcombo.regimes.data import Data, Sample
from causalcombo.regimes.folds import row_keys
from causalcombo.regimes.headline import Headline
from causalcombo.regimes.pool import Pool
from causalcombo.regimes.shift import with_ratios


@dataclass(frozen=True, eq=False)
class Statistic:
    """The LATE times `scale`, and then `report` times the curve's coefficients."""

    pool: Pool
    headline: Headline
    curve: CurveFit
    scale: float
    report: Array

    def estimate(self, names: Sequence[str]) -> Estimate:
        """Hand the values over; those past `names` serve `predict` alone."""
        headline, values = self.headline, self._values(self.headline.effect, self.curve.curve.coef)
        outside = [
            slope * self.pool.data[label].share_variance ** 0.5
            for label, slope in self.by_share().items()
        ]
        outside.append(self.scale * headline.allowance**0.5 * np.eye(1, len(values))[0])
        return Estimate(
            [*names, *(f"curve {j}" for j in range(len(values) - len(names)))],
            values,
            partial(self._influence, self.scale * headline.gradient, self.report @ self.curve.gain),
            refit=self._refit,
            keys=partial(row_keys, self.pool.data),
            reported=len(names),
            outside=np.array([row for row in outside if row.any()]) if np.any(outside) else None,
        )

    def by_share(self) -> dict[str, Array]:
        """Return the values' derivatives in each share treated."""
        slopes = self.curve.equations.by_share
        return {
            label: self._values(self.headline.gradient @ slope, self.curve.gain @ slopes[label])
            for label, slope in self.headline.sums.by_share.items()
        }

    def _values(self, late: float | Array, coef: Array) -> Array:
        return np.append(self.scale * late, self.report @ coef)

    def _influence(self, gradient: Array, gain: Array, rows: Index) -> Array:
        late = self.headline.sums(rows) @ gradient[:, None]
        return np.hstack([late, self.curve.equations(rows) @ gain.T]) if len(gain) else late

    def _refit(self, counts: Array, rng: np.random.Generator | None) -> Array:
        """Reweight the rows, with the tuning and the cross-fitted regressions held fixed."""
        data, shift = self.pool.data, self.pool.shift
        values = np.full((len(counts), 1 + len(self.report)), np.nan)
        for draw, row in enumerate(counts):
            samples = [
                _redrawn(sample, row[data.rows_of(sample)], rng) for sample in data.everything
            ]
            if not all(sample.total > 0 for sample in samples):
                continue
            target = None if data.target is None else samples.pop()
            pool = Pool(Data(tuple(samples), target, data.sampling), self.pool.folds)
            try:
                pool = pool if shift is None else with_ratios(pool, shift.balanced)
                values[draw] = self._values(self.headline.refit(pool, rng), self.curve.refit(pool))
            except (EstimationError, np.linalg.LinAlgError):
                continue
        return values


def _redrawn(sample: Sample, counts: Array, rng: np.random.Generator | None) -> Sample:
    share, size = sample.share, sample.share_n
    if rng is not None and share is not None and size is not None and np.isfinite(size):
        share = rng.binomial(int(size), share) / size
    return replace(sample, weights=sample.weights * counts, share=share)
