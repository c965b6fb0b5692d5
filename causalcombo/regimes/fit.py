"""One fit on arrays, from the samples to the headline and the curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, whiten
from causalcombo.engine.parallel import progress_bar
from causalcombo.errors import EstimationError
from causalcombo.inference import Estimate, Index, Inference
from causalcombo.regimes import checks
from causalcombo.regimes.curve.base import CurveFit
from causalcombo.regimes.curve.features import Features
from causalcombo.regimes.curve.methods import METHODS, STAGES, Method, Problem
from causalcombo.regimes.curve.prediction import Predictor, Support, find_support
from causalcombo.regimes.data import Data, Sample
from causalcombo.regimes.folds import row_keys, split
from causalcombo.regimes.headline import Headline, fit_headline
from causalcombo.regimes.nuisance.adjust import adjust
from causalcombo.regimes.nuisance.moments import Library
from causalcombo.regimes.nuisance.search import Tuning
from causalcombo.regimes.pool import Column, Pool, Sum, Variables
from causalcombo.regimes.shift import reweight, with_ratios
from causalcombo.regimes.spec import Spec

_PROBES = 1000


@dataclass(frozen=True, eq=False)
class Fit:
    """The headline and the curve. Its values are the LATE, then `report` times the curve's."""

    names: list[str]  # of the values that a result shows; any others serve `predict`
    report: Array
    design: str
    pool: Pool
    headline: Headline
    curve: CurveFit
    support: Support
    scale: float  # the outcome's standard deviation
    direction: int  # -1 if the fit swapped the regimes
    tuning: Tuning
    probes: list[Array]  # random rows of each outcome sample
    matched_squares: bool

    def estimate(self) -> Estimate:
        """Hand the values over to the inference spine."""
        headline, values = self.headline, self._values(self.headline.effect, self.curve.curve.coef)
        shares = self.by_share().items()
        outside = [slope * self.pool.data[label].share_variance ** 0.5 for label, slope in shares]
        outside.append(self.scale * headline.doubt * np.eye(1, len(values))[0])
        return Estimate(
            [*self.names, *(f"curve {j}" for j in range(len(values) - len(self.names)))],
            values,
            partial(self._influence, self.scale * headline.gradient, self.report @ self.curve.gain),
            refit=self._refit,
            keys=partial(row_keys, self.pool.data),
            reported=len(self.names),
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

    def predictor(self, inference: Inference) -> Predictor:
        """Return the curve with its errors, given the inference on `estimate`."""
        curve, first, sampling = self.curve, len(self.names), self.pool.data.sampling
        cov, draws = inference.cov[first:, first:], None
        if not len(cov):
            reusable = curve.noise is not None and sampling.strata is None
            noise = curve.noise if reusable else curve.equations.noise(sampling)
            cov = curve.gain @ noise @ curve.gain.T
        elif inference.draws is not None and len(inference.draws.ways) == 1:
            draws = inference.draws.complete[0][:, first:]
        checks.check_finite(inference.cov, cov)
        known = curve.curve, curve.psd, self.support, self.scale, self.direction
        return Predictor(*known, cov, draws)


def _redrawn(sample: Sample, counts: Array, rng: np.random.Generator | None) -> Sample:
    share, size = sample.share, sample.share_n
    if rng is not None and share is not None and size is not None and np.isfinite(size):
        share = rng.binomial(int(size), share) / size
    return replace(sample, weights=sample.weights * (counts if sample.drawn else 1), share=share)


def fit(spec: Spec, data: Data, names: Sequence[str]) -> Fit:
    """Fit the headline LATE and the effect curve, on covariates with these `names`."""
    design = spec.design or ("one-sided" if len(data.treating) == 1 else "general")
    # Without covariates every method gives the Wald ratio.
    method = METHODS[spec.method if len(names) > 1 else "debiased"]
    folded, probes = split(data, max(_PROBES, spec.n_centres), spec.errors.seed)
    probe_rows = _interleaved([s.x[rows] for s, rows in zip(data.outcomes, probes, strict=True)])
    linear, y, scale = _standardise(data)
    kernels = linear if method.whitened else linear.unrotated()
    kernels = replace(kernels, centres=kernels.standardise(probe_rows[: spec.n_centres]))
    features = _candidates(spec, method, kernels, linear)

    pool, squares = (folded, False) if data.target is None else reweight(folded, linear.unrotated())
    # The one-experiment estimators take regime 1 to be the one with the higher uptake.
    d = {sample.label: sample.d for sample in data.samples if sample.d is not None}
    direction = -1 if pool.mean(Sum(lambda block: block.sample.sign * block[d], d)) < 0 else 1
    observed = Variables(_signed(data, y, direction), _signed(data, d, direction))

    steps = 3 * len(features["psd"]) + len(features["effect"])
    with progress_bar(steps, "Fitting", spec.errors.progress, "step") as bar:
        library = Library(pool, y, observed, lambda: bar.update(bar.n < steps))
        adjusted = adjust(library, features["psd"], direction)
        library.tick()
        headline = fit_headline(pool, adjusted.averaged, adjusted.psd, design == "general")
        checks.check_flipped(2 * abs(headline.gap))
        known = spec.penalties, design, spec.trim, headline.effect, headline.changes_sign
        curve = method.fit(Problem(library, adjusted, features, *known))
    prefix = "headline " * method.own_psd
    tuning = [row | {"stage": f"{prefix}{row['stage']}"} for row in adjusted.tuning] + curve.tuning

    checks.check_finite(curve.curve.coef, curve.gain, headline.sums.value)

    size = len(curve.curve.coef)
    shown = names if spec.basis == "linear" and len(names) > 1 else []
    report = scale * linear.whitening.to_original if shown else np.empty((0, size))
    if spec.errors.cov_type != "HC0":
        # The plain sandwich of many coefficients comes cheaper from that of their equations.
        report = np.vstack([report, np.eye(size)])
    return Fit(
        ["LATE", *("`LATE`" if name == "LATE" else name for name in shown)],
        report,
        design,
        pool,
        headline,
        curve,
        find_support(data, kernels, probe_rows, curve.psd(probe_rows), headline.weak),
        scale,
        direction,
        tuning,
        probes,
        squares,
    )


def _candidates(
    spec: Spec, method: Method, kernels: Features, linear: Features
) -> dict[str, list[Features]]:
    """Return the features that each stage may use: a set for each bandwidth, or the columns."""
    if linear.n_linear == 1:
        return {stage: [linear] for stage in STAGES}
    default = method.bandwidths(linear.n_linear - 1, spec.basis)
    widths = {stage: sorted(spec.bandwidths.get(stage, default)) for stage in STAGES}
    # Stages that share a bandwidth share its object, and with it the moments in the library.
    at = {width: kernels.at(width) for stage in STAGES for width in widths[stage]}
    features = {stage: [at[width] for width in widths[stage]] for stage in STAGES}
    return features | ({"effect": [linear]} if spec.basis == "linear" else {})


def _interleaved(parts: Sequence[Array]) -> Array:
    """Stack rows so that any leading stretch draws evenly on all parts."""
    turns = np.concatenate([np.arange(len(part)) for part in parts])
    return np.concatenate(parts)[np.argsort(turns, kind="stable")]


def _standardise(data: Data) -> tuple[Features, Column, float]:
    """Whiten the covariates and scale the outcome over both outcome samples, counted equally."""
    weights = np.concatenate([sample.weights / (2 * sample.total) for sample in data.outcomes])
    whitening = whiten(np.vstack([sample.x for sample in data.outcomes]), weights)[1]
    y = {sample.label: sample.y for sample in data.samples if sample.y is not None}
    pooled = np.concatenate(list(y.values()))
    mean = weights @ pooled
    spread = float(np.sqrt(weights @ (pooled - mean) ** 2))
    return Features(whitening), {label: (own - mean) / spread for label, own in y.items()}, spread


def _signed(data: Data, column: Column, direction: int) -> Column:
    """Put a minus sign on the regime of lower uptake, which turns Y and D into U and T."""
    own = [(s.label, s.sign == direction) for s in data.samples if s.label in column]
    return {label: column[label] if plus else -column[label] for label, plus in own}
