"""What the data can say about the assumptions, and the cautions and notes that follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.estimators.late_2rd.checks import NOT_BY_CHANCE
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.fit import Fit
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.samples import Block, Samples, Sum
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.questions.diagnostics.counterparts import MOST_BEYOND, share_beyond
from causalcombo.report.formats import format_number

# A difference between samples warns when it is both beyond chance and large enough to matter.
_FALSE_ALARM_RATE = 0.001
_LEAST_DIFFERENCE = 0.05
_LEAST_VARIANCE_RATIO = 1.15
# The regimes barely differ when the uptake gap is below this share of the larger uptake.
_LEAST_RELATIVE_GAP = 0.05
_FEW_EFFECTIVE_ROWS = 30
# For the test of whether treated rows outnumber the people in a tail of some covariate.
_MOST_ROWS = 20_000
_TAILS = np.array([0.02, 0.1, 0.25, 0.5, 0.75])
_CLEAR_Z = 4.5
_LEAST_EXCESS = 0.002

_WEAK_DEFAULT = (
    "The interval and the test allow for that, but the standard error and any curve are unreliable."
)
_WEAK_NAMED = (
    "Like any ratio with a weak denominator, the estimate and its interval are unreliable. "
    "anderson_rubin() gives a set that stays valid."
)
_DESIGNS = {
    "general": "The design is general: both regimes have treated people.",
    "one-experiment": "The design has one experiment: one regime assigns nobody to treatment.",
    "one-sided": "The design is one-sided: nobody is treated in one regime, so the LATE is also "
    "the effect on the treated.",
}


@dataclass(frozen=True)
class Diagnostics:
    """Tables of the samples and their covariates, what to warn of, and what to note."""

    samples: pd.DataFrame
    balance: pd.DataFrame
    cautions: list[str]
    notes: list[str]


def diagnose(spec: Spec, fit: Fit, names: list[str]) -> Diagnostics:
    """Measure a fit whose covariates have these `names`."""
    samples, inference = _describe_samples(fit), fit.findings.reported
    balance, cautions = _balance(fit.samples, names, spec.default)
    cautions += _treatment_cautions(fit.samples.data, names) + _fit_cautions(spec, fit, samples)
    cautions += _unmatched_cautions(fit) + list(inference.cautions)
    return Diagnostics(samples, balance, cautions, _notes(spec, fit, len(names) > 1))


def _moments(samples: Samples, sample: Sample) -> tuple[Array, Array]:
    """Return the means and variances of the covariates under the sampling weights."""
    mean = sample.weights @ sample.x / sample.total
    squares = sum(b.weights @ (b.x - mean) ** 2 for b in samples.blocks([sample.label]))
    return mean[1:], np.asarray(squares)[1:]


def _compare(samples: Samples, one: Sample, other: Sample) -> pd.DataFrame:
    """Compare two samples of what should be one population, before any density ratio."""
    from scipy.special import ndtri

    mean, variance = _moments(samples, one)
    other_mean, other_variance = _moments(samples, other)
    spread = np.sqrt((variance + other_variance) / 2)
    spread = np.where(spread > 0, spread, 1.0)

    def equations(block: Block) -> Array:
        z = (block.x[:, 1:] - (mean + other_mean) / 2) / spread
        return (1 if block.sample is one else -1) * np.hstack([z, z * z])

    gaps = linearise(Samples(samples.data, samples.folds), Sum(equations, [one.label, other.label]))
    errors = np.sqrt(np.maximum(np.diag(gaps.noise(samples.data.sampling)), 1e-20))
    size = 2 * len(mean)
    clear = np.abs(gaps.value) > -ndtri(_FALSE_ALARM_RATE / (2 * max(size, 1))) * errors
    difference = (mean - other_mean) / spread
    ratio = variance / np.where(other_variance > 1e-20 * spread**2, other_variance, np.nan)
    unequal = np.maximum(variance, other_variance) > _LEAST_VARIANCE_RATIO * np.minimum(
        variance, other_variance
    )
    large = np.r_[np.abs(difference) > _LEAST_DIFFERENCE, unequal]
    columns = {"regime1": mean, "regime0": other_mean, "smd": difference, "var_ratio": ratio}
    return pd.DataFrame(columns | {"differs": (clear & large).reshape(2, -1).any(axis=0)})


def _balance(
    samples: Samples, names: list[str], reweighted: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate the outcome samples' covariates, and warn of differences that are left in."""
    data = samples.data
    table = _compare(samples, *data.outcomes).set_axis(names[1:])
    for sample in reversed(data.trend):
        table.insert(2, sample.regime, _moments(samples, sample)[0])
    if data.target is not None:
        table.insert(2, "target", _moments(samples, data.target)[0])
        return table.drop(columns="differs"), _overlap_cautions(data, data.target, names)
    if reweighted:
        return table.drop(columns="differs"), []
    comparisons = {"the regimes": table}
    for sample in data.samples:
        if sample.y is None and sample.share is None:
            own = data.outcomes_of(sample)
            found = _compare(samples, own, sample).set_axis(names[1:])
            comparisons[f"{own.label} and {sample.label}"] = found
    warnings = [
        f"The covariates differ between {pair}: {_differences(found[found.differs])}. This "
        "method assumes one population throughout and may be badly biased. The default method "
        "reweights the samples, and so does target=."
        for pair, found in comparisons.items()
        if found.differs.any()
    ]
    return table.drop(columns="differs"), warnings


def _overlap_cautions(data: Data, target: Sample, names: list[str]) -> list[str]:
    """Warn when the estimate for much of the target can only be an extrapolation."""
    for sample in data.populations:
        beyond = share_beyond(target.x, target.weights, sample.x)
        if beyond.max() > MOST_BEYOND + NOT_BY_CHANCE / sample.nobs:
            return [
                f"{beyond.max():.0%} of the target lies outside the range of "
                f"{names[int(beyond.argmax())]!r} in {sample.label}, where the estimate is an "
                "extrapolation. Narrow the target to where the samples overlap."
            ]
    return []


def _unmatched_cautions(fit: Fit) -> list[str]:
    if not (population := fit.flipped.stands_for) or not population.overlap.regions:
        return []
    samples = " or ".join(dict.fromkeys(label for label, _ in population.overlap.regions))
    return [
        f"Given {listing(fit.unmatched)}, {100 * (1 - population.kept):.2g}% of the people have "
        f"next to nobody like them in {samples}. No effect is identified for them, so they are "
        "left out, and the LATE is that of the rest."
    ]


def _differences(rows: pd.DataFrame) -> str:
    ranked = rows.sort_values("smd", key=np.abs, ascending=False)
    return listing(
        f"{name} (std. diff. {row.smd:.2f}, variance ratio {row.var_ratio:.2f})"
        for name, row in ranked.iterrows()
    )


def _share_treated(sample: Sample) -> float:
    if sample.share is not None:
        return sample.share
    return np.nan if sample.d is None else float(sample.weights @ sample.d / sample.total)


def _describe_samples(fit: Fit) -> pd.DataFrame:
    """Return a row for each sample, with its size and the share treated that it reports."""
    samples, population = fit.samples, fit.flipped.stands_for
    everything, factors = samples.data.everything, dict[str, Array]()
    for own in reversed(population.stand_ins if population else ()):
        factors |= own.factors
    table = pd.DataFrame(
        {"rows": [s.nobs for s in everything]}, index=[s.label for s in everything]
    )
    if samples.data.sampling.clusters:
        table["clusters"] = [samples.data.n_units(sample) for sample in everything]
    effective = [round(samples.effective_size(s, factors.get(s.label, 1.0))) for s in everything]
    if effective != table.rows.tolist():
        table["effective rows"] = effective
    table.loc[[sample.label for sample in everything if not sample.drawn]] = 0
    means, origin = np.array(list(map(_share_treated, everything))), samples.data.origin
    table["share treated" if origin is None else "mean dose"] = means + (origin or 0.0)
    return table


def _fit_cautions(spec: Spec, fit: Fit, samples: pd.DataFrame) -> list[str]:
    """Return what the analyst must know before trusting the numbers."""
    headline, warnings = fit.headline, list(fit.warnings)
    flipped, dose = 2 * abs(headline.gap), fit.samples.data.dose
    if headline.weak or (
        not dose and flipped < _LEAST_RELATIVE_GAP * samples["share treated"].max()
    ):
        gap = f"{flipped:.3g} on average" if dose else f"{flipped:.2%} of the population"
        strength = f", with F = {headline.strength:.1f}" if np.isfinite(headline.strength) else ""
        warnings.append(
            f"The regimes barely differ in uptake: by {gap}{strength}. "
            + (_WEAK_DEFAULT if spec.default else _WEAK_NAMED)
        )
    if headline.sign_change_seen and not headline.changes_sign:
        warnings.append(
            "Some groups are treated clearly more in one regime and some in the other, which the "
            "stated design rules out. Use design='general'."
        )
    # The spine counts rows by their sampling weights, and does not see the density ratios.
    effective = samples.get("effective rows", samples.rows)
    few = effective[(effective < _FEW_EFFECTIVE_ROWS) & (effective < samples.rows)]
    population = fit.flipped.stands_for
    if population and population.differ and len(few := few.drop("target", errors="ignore")):
        counts = listing(f"{label} ({count})" for label, count in few.items())
        warnings.append(
            f"Reweighting leaves few effective rows in {counts}, so the standard errors may be too "
            "small. The samples overlap too little."
        )
    return warnings


def _treatment_cautions(data: Data, names: list[str]) -> list[str]:
    """Compare each sample of treated people with the outcome sample of its regime."""
    return [
        f"At some values of {listing(names[j] for j in columns)}, {sample.label} and its share "
        f"imply more treated people than {data.outcomes_of(sample).label} has people. Check that "
        "both samples use the same units and coding, and check the share. The estimate may be "
        "badly biased."
        for sample in data.drawn
        if sample.share is not None and (columns := _overfull_columns(data, sample))
    ]


def _overfull_columns(data: Data, treated: Sample) -> list[int]:
    """Columns with a tail in which the implied uptake is clearly above 100%."""
    share = treated.share or 1.0
    x, weights, people, n = _thinned(data, treated)
    pool, pool_weights, _, pool_n = _thinned(data, data.outcomes_of(treated))
    columns = []
    for j in range(1, x.shape[1]):
        for sign in (1.0, -1.0):
            edges = people.quantiles(sign * x[:, j], _TAILS)[:, None]
            # Values that tie in truth can differ by rounding between the samples.
            slack = 1e-6 * np.ptp(pool[:, j])
            own = (sign * x[:, j] <= edges) @ weights
            everyone = (sign * pool[:, j] <= edges + slack) @ pool_weights
            # The error is taken at the boundary, where everyone in the tail is treated.
            needed = share * own
            variance = share**2 * own * (1 - own) / n + needed * (1 - needed) / pool_n
            error = np.sqrt(np.maximum(variance, 0.0) + treated.share_variance * own**2)
            if (needed - everyone > np.maximum(_CLEAR_Z * error, _LEAST_EXCESS)).any():
                columns.append(j)
                break
    return columns


def _thinned(data: Data, sample: Sample) -> tuple[Array, Array, People, float]:
    """Evenly spaced rows, their shares of the weight, their people, and at most their units."""
    # Cells come in an order, and are too unequal for some to stand for the others.
    rows = slice(None, None, -(-len(sample) // _MOST_ROWS) if sample.people.one_each else 1)
    weights = sample.weights[rows] / sample.weights[rows].sum()
    units = min(sample.people.effective(weights), data.n_units(sample))
    return sample.x[rows], weights, sample.people, units


def _notes(spec: Spec, fit: Fit, covariates: bool) -> list[str]:
    data, headline = fit.samples.data, fit.headline
    notes = [
        "The LATE is the mean effect on the people whose treatment the change of regime flips.",
        _DESIGNS[fit.design],
    ]
    if data.dose:
        notes = ["The ACR is the mean effect of one more unit, over those that the regimes change."]
    if headline.unsigned_effect is not None:
        unsigned = format_number(fit.flipped.signal.scale * headline.unsigned_effect)
        notes[-1] += (
            " Which regime treats more seems to depend on the covariates, and both ways count. "
            f"If it does not, the effect is {unsigned}; the standard error allows for that doubt."
        )
    elif headline.changes_sign:
        notes[-1] += " Which regime treats more depends on the covariates; both ways count."
    elif fit.design == "general" and covariates:
        notes[-1] += " No group is treated clearly more in the regime of lower uptake."
    if data.trend:
        notes.append(
            "The comparison population's change is taken out of the outcome and the uptake, which "
            "assumes that both populations would have changed alike."
        )
        if data.treating != {"regime1"}:
            notes[-1] += " The effect on those who are treated throughout must not change."
        if data.treating - {"regime1", "regime0"}:
            notes[-1] += " If its own uptake changes, it must have the same effect in both."
    weighted = {s.regime for s in data.samples if np.ptp(s.people.per_person(s.weights)) > 1e-12}
    if any(s.share and s.regime in weighted for s in data.samples):
        notes.append("With sampling weights, share must be the weighted share treated.")
    if data.target is not None:
        matched = "means and variances" if fit.matched_squares else "means (not the variances)"
        notes.append(
            f"Each sample is reweighted to the target's covariate {matched}, and the errors allow "
            "for it. The covariates are shown before reweighting."
        )
    elif (population := fit.flipped.stands_for) and population.differ:
        notes.append(
            "The samples differ in their covariates, so each is reweighted to the pooled outcome "
            "samples. That assumes the regimes to be comparable given the covariates, which are "
            "shown before reweighting."
        )
    lost = {s.label: s.count(~s.seen) for s in data.measured if s.seen is not None}
    if lost:
        counts = " and ".join(f"{rows_text(count)} of {label}" for label, count in lost.items())
        notes.append(
            f"The outcome is missing in {counts}. Rows with the same regime and covariates stand "
            "for them, which assumes that it is missing at random given those."
        )
    if not covariates:
        notes.append("Without covariates every method gives the Wald ratio.")
    elif spec.omits_bias:
        notes.append("The intervals of predict() leave out the bias from this method's penalty.")
    return notes
