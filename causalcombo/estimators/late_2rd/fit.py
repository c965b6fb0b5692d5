"""One fit on arrays, from the samples to the headline and the curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.parallel import progress_bar
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.checks import check_flipped
from causalcombo.estimators.late_2rd.data import Data
from causalcombo.estimators.late_2rd.folds import split
from causalcombo.estimators.late_2rd.headline import Headline, fit_headline
from causalcombo.estimators.late_2rd.methods import METHODS, STAGES, Method, Problem
from causalcombo.estimators.late_2rd.overlap import Overlap
from causalcombo.estimators.late_2rd.population import Population, given, pooled, spanned
from causalcombo.estimators.late_2rd.regressions.adjust import adjust
from causalcombo.estimators.late_2rd.regressions.moments import Library
from causalcombo.estimators.late_2rd.samples import Column, Samples, Sum, Variables
from causalcombo.estimators.late_2rd.signal import Unlinked
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.estimators.late_2rd.textbook import two_sample
from causalcombo.estimators.late_2rd.view import Flipped
from causalcombo.inference import Inference, by_anderson_rubin
from causalcombo.inputs import Encoder, Frames
from causalcombo.inputs.arguments import listing
from causalcombo.questions.effects.curves import Tuning
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.findings import Findings, assess
from causalcombo.questions.effects.modifiers import Modifiers, lay_out
from causalcombo.questions.effects.splines import Layout
from causalcombo.report import Measured

_PROBES = 1000
# With less overlap than this, most of what is left lies along the border between the regimes.
_LEAST_OVERLAP = 0.25


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates with their errors, and what the diagnostics need."""

    flipped: Flipped
    findings: Findings
    terms: Inference  # the top and the bottom of the LATE, with any doubt of the PSD's sign
    design: str
    tuning: Tuning
    warnings: Sequence[str]
    probes: list[Array]  # random rows of each outcome sample
    matched_squares: bool
    unmatched: list[str]  # the covariates that mark out those whom some sample has nobody like

    @property
    def samples(self) -> Samples:
        """The samples in their folds."""
        return self.flipped.signal.samples

    @property
    def headline(self) -> Headline:
        """What was settled about the sign and the size of the gap in uptake."""
        return self.flipped.headline


def fit(spec: Spec, data: Data, encoder: Encoder, frames: Frames) -> Fit:
    """Fit the LATE and the curve on the `encoder`'s columns."""
    names = encoder.names
    design = spec.design or ("one-sided" if len(data.treating) == 1 else "general")
    # Without covariates every method gives the Wald ratio.
    method = METHODS[spec.method if len(names) > 1 else "debiased"]
    samples, probes = split(data, max(_PROBES, spec.n_centres), spec.errors.seed)
    probe_rows = _interleaved([s.x[rows] for s, rows in zip(data.outcomes, probes, strict=True)])
    data = samples.data
    layout = lay_out(encoder, probe_rows, min(sample.nobs for sample in data.outcomes))
    modifiers, y, scale = _standardise(data, layout, spec.n_centres, method.whitened)
    features = _candidates(spec, method, modifiers.kernels, modifiers.linear)

    samples, squares = _reweighted(samples, modifiers.linear)
    d = {sample.label: sample.d for sample in data.samples if sample.d is not None}
    steps = 3 * len(features["psd"]) + len(features["effect"])
    with progress_bar(steps, "Fitting", spec.errors.progress, "step") as bar:

        def oriented(direction: int) -> Library:
            observed = Variables(_signed(data, y, direction), _signed(data, d, direction))
            return Library(samples, [y], observed, lambda: bar.update(bar.n < steps))

        # What follows takes regime 1 to be the one with the higher uptake.
        library = oriented(direction := -1 if _mean(samples, _signed(data, d, 1)) < 0 else 1)
        check = partial(_check_overlap, data, encoder, probe_rows, spec.errors.cov_type)
        population = _population(spec, library, features["psd"][0], modifiers.linear, check)
        [adjusted] = adjust(library, features["psd"], direction, population)
        if spec.default and _mean(samples, adjusted.averaged.t) < 0:
            # Among people who are alike, it is the other.
            library = oriented(direction := -direction)
            [adjusted] = adjust(library, features["psd"], direction, population)
        library.tick()
        # Treated rows of one population need no regression taken off, which would add noise.
        plain = population and not population.differ and any(s.share for s in data.samples)
        tested = library.observed if plain else adjusted.averaged
        headline = fit_headline(
            samples, adjusted.averaged, tested, adjusted.psd, design == "general"
        )
        check_flipped(2 * abs(headline.gap) / np.ptp(data.limits))
        members = samples.outcomes if population is None else list(population.shares)
        signal = Unlinked(
            data.sampling,
            scale,
            samples,
            adjusted,
            headline.changes_sign,
            members,
            _shares(data, population),
        )
        problem = Problem(library, signal, modifiers, features, spec.penalties, design, spec.trim)
        curve, psd = method.fit(problem)
    prefix = "headline " * method.own_psd
    tuning = [row | {"stage": f"{prefix}{row['stage']}"} for row in adjusted.tuning] + curve.tuning

    shown = names if spec.basis == "linear" and len(names) > 1 else []
    [doubt] = headline.doubt(samples, [adjusted.averaged], adjusted.psd)
    findings = assess(
        signal,
        modifiers,
        curve,
        partial(_uptake_gap, direction, psd),
        spec.errors,
        [data.estimand, *(f"`{name}`" if name == data.estimand else name for name in shown)],
        doubt=doubt,
        weak=headline.weak,
    )
    sides = findings.sides
    terms = replace(sides, cov=sides.cov + np.diag([doubt * sides.estimates[1], 0.0]) ** 2)
    if spec.default:
        # Imputed data sets are pooled by these, so their signs must be the same in each.
        signed = direction * terms.estimates
        terms = replace(terms, estimates=signed, df=findings.reported.each_df[0])
        findings = replace(findings, reported=by_anderson_rubin(findings.reported, terms, scale))
    parts = library.observed, features["psd"], direction, population, spec, frames, encoder
    overlap = population.overlap if population else Overlap()
    return Fit(
        Flipped(signal, headline, *parts),
        findings,
        terms,
        design,
        tuning,
        curve.warnings,
        probes,
        squares,
        overlap.covariates(data, encoder, probe_rows) if overlap.regions else [],
    )


def _mean(samples: Samples, column: Column) -> float:
    return float(samples.mean(Sum(lambda block: block[column], column)))


def _population(
    spec: Spec,
    library: Library,
    features: Features,
    linear: Features,
    check: Callable[[Overlap], None],
) -> Population | None:
    """Settle whom the samples are to stand for; None if they are taken as they are."""
    if library.samples.data.target is not None:
        return given(library.samples, linear)
    if spec.default and linear.size > 1:
        return pooled(library, features, linear, check)
    check(spanned(library.samples.data, linear))
    return None


def _check_overlap(
    data: Data, encoder: Encoder, rows: Array, cov_type: str, overlap: Overlap
) -> None:
    """Refuse covariates that all but tell which sample a row is in."""
    if (share := overlap.share(data)) >= _LEAST_OVERLAP:
        return
    names = overlap.covariates(data, encoder, rows)
    effect, se = two_sample(data, cov_type, covariates=True)
    written = (
        f" Only the formula's own form can identify an effect: if it is exactly right and the "
        f"effect is constant, two-sample TSLS gives {Measured(effect, se)}."
    )
    raise EstimationError(
        f"The samples do not overlap: given {listing(names)}, at least {1 - share:.0%} of the "
        f"people have nobody like them in one of {listing(s.label for s in data.populations)}."
        f"{written * bool(np.isfinite(se))} If the regimes are comparable without "
        f"{'one of these' if names[1:] else 'it'}, remove it from the formula; or else keep only "
        "the rows where all samples have people."
    )


def _shares(data: Data, population: Population | None) -> Column:
    """Return the weights in the population of outcome samples that would each count half."""
    if population is None or data.target is not None:
        return {}
    return {s.label: np.broadcast_to(2 * population.factor(s.label), len(s)) for s in data.outcomes}


def _uptake_gap(direction: int, psd: Callable[[Array], Array], x: Array) -> Array:
    """Return regime 1's uptake less regime 0's."""
    return 2 * direction * psd(x)


def _reweighted(samples: Samples, linear: Features) -> tuple[Samples, bool]:
    """Give every sample its density ratio to any target, and say whether squares are matched."""
    if samples.data.target is None:
        return samples, False
    standard = linear.unrotated().whitening
    try:
        return samples.reweighted(standard, squares=True), True
    except EstimationError:
        return samples.reweighted(standard, squares=False), False


def _candidates(
    spec: Spec, method: Method, kernels: Features, linear: Features
) -> dict[str, list[Features]]:
    """Return the features that each stage may use: a set for each bandwidth, or the columns."""
    if linear.n_linear == 1:
        return {stage: [linear] for stage in STAGES}
    default = partial(method.bandwidths, kernels.dimension, spec.basis)
    widths = {stage: sorted(spec.bandwidths.get(stage, default(stage))) for stage in STAGES}
    # Stages that share a bandwidth share its object, and with it the moments in the library.
    at = {width: kernels.at(width) for stage in STAGES for width in widths[stage]}
    features = {stage: [at[width] for width in widths[stage]] for stage in STAGES}
    return features | ({"effect": [linear]} if spec.basis == "linear" else {})


def _interleaved(parts: Sequence[Array]) -> Array:
    """Stack rows so that any leading stretch draws evenly on all parts."""
    turns = np.concatenate([np.arange(len(part)) for part in parts])
    return np.concatenate(parts)[np.argsort(turns, kind="stable")]


def _standardise(
    data: Data, layout: Layout, n_centres: int, rotated: bool
) -> tuple[Modifiers, Column, float]:
    """Whiten the covariates and scale the outcome over both outcome samples, counted equally."""
    weights = np.concatenate([sample.weights / (2 * sample.total) for sample in data.outcomes])
    arms = [sample.x for sample in data.outcomes]
    modifiers = Modifiers.of(arms, weights, layout, n_centres, rotated=rotated)
    y = {sample.label: sample.y for sample in data.samples if sample.y is not None}
    both = np.concatenate([y[sample.label] for sample in data.outcomes])
    weights, both = weights[~np.isnan(both)], both[~np.isnan(both)]
    mean = np.average(both, weights=weights)
    spread = float(np.sqrt(np.average((both - mean) ** 2, weights=weights)))
    # A row that lacks its outcome has no weight wherever that is used.
    return modifiers, {n: np.nan_to_num((own - mean) / spread) for n, own in y.items()}, spread


def _signed(data: Data, column: Column, direction: int) -> Column:
    """Put a minus sign on the regime of lower uptake, which turns Y and D into U and T."""
    own = [(s.label, s.sign == direction) for s in data.samples if s.label in column]
    return {label: column[label] if plus else -column[label] for label, plus in own}
