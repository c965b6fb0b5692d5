"""What the data can say about the assumptions: covariate balance, strength and sample sizes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from causalcombo.design.arguments import listing
from causalcombo.errors import EstimationError
from causalcombo.regimes.checks import count_units
from causalcombo.regimes.estimator import WEAK_STRENGTH, Estimate
from causalcombo.regimes.samples import Array, Block, Sample, Study
from causalcombo.regimes.variance import covariance

# A difference between samples warns when it is both beyond chance and large enough to matter.
_FALSE_ALARM_RATE = 0.001
_LEAST_DIFFERENCE = 0.05
_LEAST_VARIANCE_RATIO = 1.15
# The regimes barely differ when the uptake gap is below this share of the larger uptake.
_LEAST_RELATIVE_GAP = 0.05
# Noise can carry an estimated gap past one, but not this far.
_IMPOSSIBLE_GAP = 2.0
_FEW_UNITS = 30


def _moments(sample: Sample) -> tuple[Array, Array]:
    """Return the means and variances of the covariates under the sampling weights."""
    mean = np.asarray(sum(b.weights @ b.x[:, 1:] for b in sample.blocks()))
    return mean, np.asarray(sum(b.weights @ (b.x[:, 1:] - mean) ** 2 for b in sample.blocks()))


def _compare(one: Sample, other: Sample) -> pd.DataFrame:
    """Compare two samples of what should be one population, before any density ratio."""
    from scipy.special import ndtri

    one, other = replace(one, sign=1, ratio=None), replace(other, sign=-1, ratio=None)
    (mean, variance), (other_mean, other_variance) = _moments(one), _moments(other)
    spread = np.sqrt((variance + other_variance) / 2)
    spread = np.where(spread > 0, spread, 1.0)

    def equations(block: Block) -> Array:
        z = (block.x[:, 1:] - (mean + other_mean) / 2) / spread
        return block.sample.sign * np.hstack([z, z * z])

    pair, size = Study((one, other)), 2 * len(mean)
    errors = np.sqrt(np.maximum(np.diag(covariance(pair, equations, size)), 1e-20))
    clear = np.abs(pair.mean(equations)) > -ndtri(_FALSE_ALARM_RATE / (2 * max(size, 1))) * errors
    difference = (mean - other_mean) / spread
    ratio = variance / np.where(other_variance > 1e-20 * spread**2, other_variance, np.nan)
    unequal = np.maximum(variance, other_variance) > _LEAST_VARIANCE_RATIO * np.minimum(
        variance, other_variance
    )
    large = np.r_[np.abs(difference) > _LEAST_DIFFERENCE, unequal]
    columns = {"regime1": mean, "regime0": other_mean, "smd": difference, "var_ratio": ratio}
    return pd.DataFrame(columns | {"differs": (clear & large).reshape(2, -1).any(axis=0)})


def balance(study: Study, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate the covariates of the two outcome samples, and warn if populations differ."""
    table = _compare(*study.outcomes).set_axis(names[1:])
    if study.target is not None:
        table.insert(2, "target", _moments(study.target)[0])
        return table.drop(columns="differs"), []
    comparisons = {"the regimes": table}
    for sample in study.samples:
        if sample.y is None and sample.share is None:
            own = next(other for other in study.outcomes if other.sign == sample.sign)
            comparisons[f"{own.label} and {sample.label}"] = _compare(own, sample).set_axis(
                names[1:]
            )
    warnings = [
        f"The covariates differ between {pair}: {_differences(found[found.differs])}. The "
        "estimate assumes one population throughout and may be badly biased. Pass target= to "
        "reweight the samples to a common population."
        for pair, found in comparisons.items()
        if found.differs.any()
    ]
    return table.drop(columns="differs"), warnings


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


def describe_samples(study: Study) -> pd.DataFrame:
    """Return a row for each sample, with its size and the share treated that it reports."""
    samples = study.everything
    table = pd.DataFrame({"rows": [len(s) for s in samples]}, index=[s.label for s in samples])
    if study.n_clusters is not None:
        table["clusters"] = [count_units(sample) for sample in samples]
    effective = [round(sample.effective_size) for sample in samples]
    if effective != table.rows.tolist():
        table["effective rows"] = effective
    table["share treated"] = [_share_treated(sample) for sample in samples]
    return table


def fit_warnings(estimate: Estimate, samples: pd.DataFrame) -> list[str]:
    """Return what the analyst must know before trusting the numbers."""
    headline, warnings = estimate.headline, list(estimate.warnings)
    flipped, uptake = 2 * abs(headline.gap), samples["share treated"].max()
    if flipped > _IMPOSSIBLE_GAP:
        raise EstimationError(
            "After reweighting, the regimes differ in uptake by more than the whole population. "
            "Check that all samples use the same units and coding, and that they overlap."
        )
    if headline.strength < WEAK_STRENGTH or flipped < _LEAST_RELATIVE_GAP * uptake:
        strength = f", with F = {headline.strength:.1f}" if np.isfinite(headline.strength) else ""
        warnings.append(
            f"The regimes barely differ in uptake: by {flipped:.2%} of the population{strength}. "
            "Like any ratio with a weak denominator, the estimate and its interval are unreliable."
        )
    if headline.sign_change_seen and not headline.changes_sign:
        warnings.append(
            "Some groups are treated clearly more in one regime and some in the other, which the "
            "stated design rules out. Use design='general'."
        )
    for column in samples.columns[:-1]:
        few = samples[column][samples[column] < _FEW_UNITS]
        if len(few):
            counts = listing(f"{label} ({count})" for label, count in few.items())
            warnings.append(
                f"There are few {column} in {counts}, so the standard errors may be too small."
            )
            break
    return warnings
