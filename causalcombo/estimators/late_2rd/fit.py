"""One fit on arrays, from the samples to the headline and the curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, whiten
from causalcombo.engine.parallel import progress_bar
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd import checks
from causalcombo.estimators.late_2rd.answers import Answers, Sums, collect
from causalcombo.estimators.late_2rd.curve.base import CurveFit
from causalcombo.estimators.late_2rd.curve.features import Features
from causalcombo.estimators.late_2rd.curve.methods import METHODS, STAGES, Method, Problem
from causalcombo.estimators.late_2rd.curve.prediction import Predictor, Support, find_support
from causalcombo.estimators.late_2rd.curve.splines import Layout
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.folds import row_keys, split
from causalcombo.estimators.late_2rd.headline import Headline, fit_headline
from causalcombo.estimators.late_2rd.regressions.adjust import adjust
from causalcombo.estimators.late_2rd.regressions.moments import Library
from causalcombo.estimators.late_2rd.regressions.search import Tuning
from causalcombo.estimators.late_2rd.samples import Column, Pool, Sum, Variables
from causalcombo.estimators.late_2rd.shift import reweight, with_ratios
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.inference import Estimate, Index, Inference

_PROBES = 1000


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates. Its values are the LATE, `report` times the curve's, and the `answers`."""

    names: list[str]  # of the values that a result shows; any others serve `predict`
    report: Array
    design: str
    pool: Pool
    headline: Headline
    curve: CurveFit
    answers: Sums
    units: float  # the degrees of freedom that the clusters or the draws give a covariance
    support: Support
    scale: float  # the outcome's standard deviation
    direction: int  # -1 if the fit swapped the regimes
    tuning: Tuning
    probes: list[Array]  # random rows of each outcome sample
    matched_squares: bool

    def estimate(self) -> Estimate:
        """Hand the values over to the inference spine."""
        headline = self.headline
        values = self._values(headline.effect, self.curve.curve.coef, self.answers.sums.value)
        shares = self.by_share().items()
        outside = [slope * self.pool.data[label].share_variance ** 0.5 for label, slope in shares]
        outside.append(self.scale * headline.doubt * np.eye(1, len(values))[0])
        return Estimate(
            [*self.names, *(f"value {j}" for j in range(len(values) - len(self.names)))],
            values,
            partial(self._influence, self.scale * headline.gradient, self.report @ self.curve.gain),
            refit=self._refit,
            keys=partial(row_keys, self.pool.data),
            reported=len(self.names),
            outside=np.array([row for row in outside if row.any()]) if np.any(outside) else None,
        )

    def by_share(self) -> dict[str, Array]:
        """Return the values' derivatives in each share treated."""
        curve, sums = self.curve.equations.by_share, self.answers.sums.by_share
        gradient, gain = self.headline.gradient, self.curve.gain
        return {
            label: self._values(gradient @ slope, gain @ curve[label], sums[label])
            for label, slope in self.headline.sums.by_share.items()
        }

    def _values(self, late: float | Array, coef: Array, sums: Array) -> Array:
        return np.r_[self.scale * late, self.report @ coef, sums]

    def _influence(self, gradient: Array, gain: Array, rows: Index) -> Array:
        late = self.headline.sums(rows) @ gradient[:, None]
        curve = [self.curve.equations(rows) @ gain.T] if len(gain) else []
        return np.hstack([late, *curve, self.answers.sums(rows)])

    def _refit(self, counts: Array, rng: np.random.Generator | None) -> Array:
        """Reweight the rows, with the tuning and the cross-fitted regressions held fixed."""
        data, shift = self.pool.data, self.pool.shift
        sums, pools = self.answers.sums, {}
        values = np.full((len(counts), 1 + len(self.report) + len(sums.value)), np.nan)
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
                late, coef = self.headline.refit(pool, rng), self.curve.refit(pool)
            except (EstimationError, np.linalg.LinAlgError):
                continue
            values[draw], pools[draw] = self._values(late, coef, 0 * sums.value), pool
        # The answers' terms are the same in every draw, so one pass serves the whole batch.
        for block in self.pool.blocks(sums.total.among if pools else ()):
            own = [p.block(p.data[block.sample.label], block.rows).mass for p in pools.values()]
            values[list(pools), -len(sums.value) :] += np.array(own) @ sums.total.terms(block)
        return values

    def predictor(self, inference: Inference) -> Predictor:
        """Return the curve with its errors, given the inference on `estimate`."""
        curve, own = self.curve, slice(len(self.names), 1 + len(self.report))
        cov, draws, sampling = inference.cov[own, own], None, self.pool.data.sampling
        if not len(cov):
            reusable = curve.noise is not None and sampling.strata is None
            noise = curve.noise if reusable else curve.equations.noise(sampling)
            cov = curve.gain @ noise @ curve.gain.T
        elif inference.draws is not None and len(inference.draws.ways) == 1:
            draws = inference.draws.complete[0][:, own]
        checks.check_finite(inference.cov, cov)
        unshrunk = curve.curve.coef, cov
        if (shrunk := curve.shrinkage) is not None:
            unshrunk = shrunk.loose_coef, shrunk.loose_gain @ cov @ shrunk.loose_gain.T
            cov, draws = shrunk.band_gain @ cov @ shrunk.band_gain.T + shrunk.bias_cov, None
        known = curve.curve, curve.psd, self.support, self.scale, self.direction
        return Predictor(*known, cov, draws, unshrunk)

    def answer(self, inference: Inference) -> Answers:
        """Return the answers' sums with their errors, given the inference on `estimate`."""
        own = replace(inference, linear=None).select(slice(1 + len(self.report), None))
        doubt = self.headline.allowance * self.headline.gap**2
        return Answers(own, self.answers.n_groups, self.scale, doubt, self.units)


def _redrawn(sample: Sample, counts: Array, rng: np.random.Generator | None) -> Sample:
    share, size = sample.share, sample.share_n
    if rng is not None and share is not None and size is not None and np.isfinite(size):
        share = rng.binomial(int(size), share) / size
    return replace(sample, weights=sample.weights * (counts if sample.drawn else 1), share=share)


def fit(spec: Spec, data: Data, names: Sequence[str], measured: Mapping[str, int]) -> Fit:
    """Fit the LATE and the curve on columns with these `names`, of which some are `measured`."""
    design = spec.design or ("one-sided" if len(data.treating) == 1 else "general")
    # Without covariates every method gives the Wald ratio.
    method = METHODS[spec.method if len(names) > 1 else "debiased"]
    folded, probes = split(data, max(_PROBES, spec.n_centres), spec.errors.seed)
    probe_rows = _interleaved([s.x[rows] for s, rows in zip(data.outcomes, probes, strict=True)])
    data = folded.data
    linear, y, scale = _standardise(data)
    kernels = linear if method.whitened else linear.unrotated()
    kernels = replace(kernels, centres=kernels.standardise(probe_rows[: spec.n_centres]))
    features = _candidates(spec, method, kernels, linear)
    layout = Layout(measured, probe_rows, min(sample.nobs for sample in data.outcomes))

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
        curve = method.fit(Problem(library, adjusted, features, *known, layout))
    prefix = "headline " * method.own_psd
    tuning = [row | {"stage": f"{prefix}{row['stage']}"} for row in adjusted.tuning] + curve.tuning

    checks.check_finite(curve.curve.coef, curve.gain, headline.sums.value)

    draws = spec.errors.n_boot if spec.errors.cov_type == "bootstrap" else np.inf
    units = min(data.sampling.df, draws - 1)
    known_so_far = pool, adjusted.averaged, adjusted.psd, headline, linear, layout
    answers = collect(*known_so_far, curve.ranking, units)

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
        answers,
        units,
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
    default = partial(method.bandwidths, linear.n_linear - 1, spec.basis)
    widths = {stage: sorted(spec.bandwidths.get(stage, default(stage))) for stage in STAGES}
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
