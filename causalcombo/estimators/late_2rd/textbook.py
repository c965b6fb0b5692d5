"""The familiar estimates: the Wald ratio, and two-sample TSLS on the formula as written."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, cross, whiten
from causalcombo.engine.regression import COLLINEAR
from causalcombo.estimators.late_2rd.checks import NO_DIFFERENCE
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.inference import ErrorSpec, Estimate, infer
from causalcombo.report import textbook_frame


class _TwoSample:
    """The regime's coefficient in the regression of Y, over that in the regression of D.

    Each regression stacks both regimes' rows. Rows that lack the outcome
    are left out, unless they show the population from which treated rows were drawn. With the
    `trend`, the coefficient is that of the interaction of the population and the time.
    """

    def __init__(self, data: Data, covariates: bool, trend: bool) -> None:
        self.data, width = data, None if covariates else 1
        self.measured = data.measured if trend else data.outcomes
        whitening = whiten(np.vstack([sample.x[:, :width] for sample in data.outcomes]))[1]
        self.x = {}
        for s in data.samples:
            marks = [s.of_trend, s.regime.endswith("1")] * (len(self.measured) > 2) + [s.sign / 2]
            self.x[s] = np.c_[whitening(s.x[:, :width]), np.tile(marks, (len(s), 1))]

    def _rows(self, outcome: bool) -> Iterator[tuple[Sample, Array, Array | bool, Sample | None]]:
        """Yield each regime's sample, its response, the rows that count, and any treated ones."""
        for own in self.measured:
            sample = own if outcome else self.data.uptake_base(own)
            holders = (s for s in self.data.samples if s.share and s.regime == own.regime)
            treated = None if outcome else next(holders, None)
            response = sample.y if outcome else sample.d
            values = np.zeros(len(sample)) if response is None else np.nan_to_num(response)
            yield sample, values, True if treated or sample.seen is None else sample.seen, treated

    def _coefficient(self, outcome: bool, counts: Array) -> tuple[float, Array, list[float]]:
        """Return it with its influence values, and its changes for one error of each share."""
        data, x = self.data, self.x
        weights = {s: s.weights * (counts[data.rows_of(s)] if s.drawn else 1) for s in data.samples}
        parts, second, first = list(self._rows(outcome)), [], []
        for sample, values, used, treated in parts:
            weights[sample] = own = weights[sample] * used
            second.append(cross(x[sample], own, x[sample]))
            first.append((own * values) @ x[sample])
            if treated and treated.share:
                weights[treated] *= treated.share * own.sum() / weights[treated].sum()
                first.append(weights[treated] @ x[treated])
        gram, influence, outside = np.sum(second, axis=0), np.zeros(len(counts)), list[float]()
        if not np.isfinite(first).all():
            return np.nan, influence, outside
        # A direction that these rows lack is passed over.
        through = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=COLLINEAR)[0]
        if (left := gram[-1, -1] - gram[-1, :-1] @ through) <= COLLINEAR * gram[-1, -1]:
            return np.nan, influence, outside
        coef = np.linalg.lstsq(gram, np.sum(first, axis=0), rcond=COLLINEAR**2)[0]
        slopes = np.r_[-through, 1.0] / left
        for sample, values, _, treated in parts:
            own = weights[sample] * (x[sample] @ slopes) * (values - x[sample] @ coef)
            if treated and treated.share:
                loadings = weights[treated] * (x[treated] @ slopes)
                total = loadings.sum()
                own += total * weights[sample] / weights[sample].sum()
                outside.append(total / treated.share * treated.share_variance**0.5)
                if treated.drawn:
                    centre = total * weights[treated] / weights[treated].sum()
                    influence[data.rows_of(treated)] = loadings - centre
            influence[data.rows_of(sample)] = own
        return float(coef[-1]), influence, outside

    def __call__(self, counts: Array) -> tuple[float, Array, Array]:
        """Return the ratio, its influence values and its outside errors, under these counts."""
        top, of_top, _ = self._coefficient(True, counts)
        bottom, of_bottom, outside = self._coefficient(False, counts)
        bottom = bottom if abs(bottom) > NO_DIFFERENCE else np.nan
        effect = top / bottom
        return effect, (of_top - effect * of_bottom) / bottom, np.c_[outside] * -effect / bottom


def _refit(fit: _TwoSample, counts: Array, rng: np.random.Generator | None) -> Array:
    return np.array([[fit(own)[0]] for own in counts])


def two_sample(
    data: Data, cov_type: str, *, covariates: bool, trend: bool = True
) -> tuple[float, float]:
    """Return an estimate and its sandwich error, which are NaN if it is not identified."""
    fit = _TwoSample(data, covariates, trend)
    effect, influence, outside = fit(np.ones(len(data.sampling)))
    if not np.isfinite(effect):
        return np.nan, np.nan
    estimate = Estimate(
        ["LATE"],
        np.array([effect]),
        influence[:, None].__getitem__,
        refit=partial(_refit, fit),
        outside=outside if outside.any() else None,
    )
    return effect, float(infer(estimate, data.sampling, ErrorSpec(cov_type).sandwich).se[0])


def textbook(data: Data, cov_type: str, own: tuple[float, float]) -> pd.DataFrame:
    """Set a fit's `own` estimate and error above the familiar ones."""
    rows = {"Wald ratio": two_sample(data, cov_type, covariates=False)}
    rows["two-sample TSLS"] = two_sample(data, cov_type, covariates=True)
    if data.trend:
        rows["TSLS without the trend"] = two_sample(data, cov_type, covariates=True, trend=False)
    return textbook_frame(own, rows)
