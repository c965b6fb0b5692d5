"""One fit on arrays, from the samples to the estimates and their covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import invert
from causalcombo.engine.parallel import progress_bar
from causalcombo.engine.resample import Draws
from causalcombo.errors import EstimationError
from causalcombo.regimes.curves import CurveFit
from causalcombo.regimes.features import Features
from causalcombo.regimes.headline import Headline, fit_headline
from causalcombo.regimes.methods import METHODS, Candidates, Problem, Settings
from causalcombo.regimes.nuisance import Library, Tuning, fit_nuisances, residualise
from causalcombo.regimes.prediction import Predictor, find_support
from causalcombo.regimes.samples import Array, Block, Study
from causalcombo.regimes.shift import reweight
from causalcombo.regimes.splitting import resample, split
from causalcombo.regimes.variance import covariance

WEAK_STRENGTH = 10.0
_PROBES = 1000


@dataclass(frozen=True)
class Estimate:
    """The LATE and, with the linear basis, the coefficients after it, in the user's units."""

    values: Array
    cov: Array
    draws: Draws | None
    headline: Headline
    predictor: Predictor
    tuning: Tuning
    warnings: tuple[str, ...]
    # The samples as they were fitted: in folds, with any density ratios.
    study: Study
    # Random rows of each outcome sample.
    probes: list[Array]
    matched_squares: bool


def estimate(
    study: Study, settings: Settings, n_centres: int, cov_type: str, resampling: dict[str, Any]
) -> Estimate:
    """Fit the headline LATE and the effect curve."""
    study, probes = split(study, max(_PROBES, n_centres), resampling["seed"])
    probe_rows = _interleaved([s.x[rows] for s, rows in zip(study.outcomes, probes, strict=True)])
    standard = Features(*_mean_and_spread(study, lambda block: block.x[:, 1:]))
    linear = _whitened(study, standard)
    kernels = linear if METHODS[settings.method].whitened else standard
    kernels = replace(kernels, centres=kernels.standardise(probe_rows[:n_centres]))
    candidates = Candidates(settings, kernels, linear)

    study, scale = _standardise_outcome(study)
    study, matched_squares = (study, False) if study.target is None else reweight(study, standard)
    # The one-experiment estimators take regime 1 to be the one with the higher uptake.
    direction = -1 if study.mean(lambda block: block.signed_d) < 0 else 1
    study = study.with_samples(replace(s, sign=direction * s.sign) for s in study.samples)

    steps = 3 * len(candidates.psd) + len(candidates.effect)
    with progress_bar(steps, "Fitting", resampling["progress"], "step") as bar:
        library = Library(study, lambda: bar.update(bar.n < steps))
        study, headline, fit = _fit(study, library, settings, candidates)

    # Both kinds of error are first worked out for the LATE followed by the curve's coefficients.
    point = np.r_[headline.effect, fit.curve.coef]
    draws = None
    if cov_type == "bootstrap":
        refit = fit.refit
        draws = resample(
            study, lambda rows: np.r_[headline.refit(rows), refit(rows)], len(point), resampling
        )
    cov = _sandwich(study, headline, fit) if draws is None else draws.cov
    if not (np.isfinite(point).all() and np.isfinite(cov).all()):
        raise EstimationError("The fit overflowed. Look for extreme covariate values or weights.")

    weak = headline.strength < WEAK_STRENGTH
    support = find_support(study, kernels, probe_rows, fit.psd(probe_rows), weak)
    curve_draws = None if draws is None else draws.values[:, 1:]
    predictor = Predictor(fit.curve, fit.psd, support, scale, direction, cov[1:, 1:], curve_draws)
    report = np.eye(len(point) if settings.basis == "linear" else 1, len(point))
    if settings.basis == "linear":
        report[1:, 1:] = linear.to_design()
    report *= scale
    return Estimate(
        report @ point,
        report @ cov @ report.T,
        None if draws is None else Draws(draws.values @ report.T, draws.failed),
        headline,
        predictor,
        fit.tuning,
        fit.warnings,
        study,
        probes,
        matched_squares,
    )


def _fit(
    study: Study, library: Library, settings: Settings, candidates: Candidates
) -> tuple[Study, Headline, CurveFit]:
    nuisances, tuning = fit_nuisances(study, [library(features) for features in candidates.psd])
    study = residualise(study, nuisances)
    library.tick()
    headline = fit_headline(study, may_change_sign=settings.design == "general")
    psd = nuisances["psd"]
    if not headline.changes_sign:
        psd = replace(psd, bounds=(0.0, 0.5))
        for sample in study.samples:
            assert sample.psd is not None
            np.maximum(sample.psd, 0.0, out=sample.psd)
    problem = Problem(study, library, settings, candidates, psd, headline.effect)
    fit = METHODS[settings.method].fit(problem)
    if fit.psd is not psd:
        # This method has a PSD of its own, so the regressions above serve the headline alone.
        tuning = [row | {"stage": f"headline {row['stage']}"} for row in tuning]
    return study, headline, replace(fit, tuning=tuning + fit.tuning)


def _sandwich(study: Study, headline: Headline, fit: CurveFit) -> Array:
    size = fit.gain.shape[1]
    if fit.noise is None:
        noise = covariance(
            study, lambda b: np.hstack([headline.influence(b), fit.equations(b)]), 1 + size
        )
    else:
        # Kernel coefficients are never reported beside the LATE, so the two parts stand apart.
        noise = np.zeros((1 + size, 1 + size))
        noise[:1, :1], noise[1:, 1:] = covariance(study, headline.influence, 1), fit.noise
    gain = np.eye(1 + len(fit.gain), 1 + size)
    gain[1:, 1:] = fit.gain
    return gain @ noise @ gain.T


def _interleaved(parts: list[Array]) -> Array:
    """Stack rows so that any leading stretch draws evenly on all parts."""
    turns = np.concatenate([np.arange(len(part)) for part in parts])
    return np.concatenate(parts)[np.argsort(turns, kind="stable")]


def _mean_and_spread(study: Study, values: Callable[[Block], Array]) -> tuple[Array, Array]:
    """Return moments over the two outcome samples, which count equally."""
    pooled = study.with_samples(study.outcomes)
    mean = pooled.mean(values)
    return mean, np.sqrt(pooled.mean(lambda block: (values(block) - mean) ** 2))


def _standardise_outcome(study: Study) -> tuple[Study, float]:
    mean, spread = _mean_and_spread(study, lambda block: block.y)
    samples = [s if s.y is None else replace(s, y=(s.y - mean) / spread) for s in study.samples]
    return study.with_samples(samples), float(spread)


def _whitened(study: Study, standard: Features) -> Features:
    """Remove the correlations, by a QR decomposition that never holds the pooled rows at once."""
    factor: Any = np.zeros((standard.n_linear,) * 2)
    for block in study.with_samples(study.outcomes).blocks():
        rows = standard(block.x) * np.sqrt(block.mass)[:, None]
        factor = np.linalg.qr(np.vstack([factor, rows]), mode="r")
    problem = "The covariates are collinear among the outcome rows that carry weight."
    rotation = invert(factor * np.sign(np.diag(factor))[:, None], problem)
    return replace(standard, rotation=rotation[1:, 1:])
