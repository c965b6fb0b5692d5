"""What the data can say about the assumptions, and the cautions and notes that follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.balance import compare_samples, treatment_cautions
from causalcombo.estimators.late_2rd.data import Sample
from causalcombo.estimators.late_2rd.fit import Fit
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.report.formats import format_number

# The regimes barely differ when the uptake gap is below this share of the larger uptake.
_LEAST_RELATIVE_GAP = 0.05
_FEW_EFFECTIVE_ROWS = 30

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
    balance, cautions = compare_samples(fit.samples, names, spec.default)
    cautions += treatment_cautions(fit.samples.data, names) + _fit_cautions(spec, fit, samples)
    cautions += _unmatched_cautions(fit) + list(inference.cautions)
    return Diagnostics(samples, balance, cautions, _notes(spec, fit, len(names) > 1))


def _unmatched_cautions(fit: Fit) -> list[str]:
    if not (population := fit.flipped.stands_for) or not population.overlap.regions:
        return []
    samples = " or ".join(dict.fromkeys(label for label, _ in population.overlap.regions))
    return [
        f"Given {listing(fit.unmatched)}, {100 * (1 - population.kept):.2g}% of the people have "
        f"next to nobody like them in {samples}. No effect is identified for them, so they are "
        "left out, and the LATE is that of the rest."
    ]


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
