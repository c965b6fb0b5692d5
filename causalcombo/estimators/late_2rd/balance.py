"""How the samples' covariates differ, and whether the treated can be a part of their regime."""

from __future__ import annotations

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.estimators.late_2rd.checks import NOT_BY_CHANCE
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.samples import Block, Samples, Sum
from causalcombo.inputs.arguments import listing
from causalcombo.questions.diagnostics.counterparts import MOST_BEYOND, share_beyond

# A difference between samples warns when it is both beyond chance and large enough to matter.
_FALSE_ALARM_RATE = 0.001
_LEAST_DIFFERENCE = 0.05
_LEAST_VARIANCE_RATIO = 1.15
# For the test of whether treated rows outnumber the people in a tail of some covariate.
_MOST_ROWS = 20_000
_TAILS = np.array([0.02, 0.1, 0.25, 0.5, 0.75])
_CLEAR_Z = 4.5
_LEAST_EXCESS = 0.002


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


def compare_samples(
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


def _differences(rows: pd.DataFrame) -> str:
    ranked = rows.sort_values("smd", key=np.abs, ascending=False)
    return listing(
        f"{name} (std. diff. {row.smd:.2f}, variance ratio {row.var_ratio:.2f})"
        for name, row in ranked.iterrows()
    )


def treatment_cautions(data: Data, names: list[str]) -> list[str]:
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
