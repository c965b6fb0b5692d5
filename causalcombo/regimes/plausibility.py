"""Whether a regime's samples can describe one population. Unlinked sources often do not."""

from __future__ import annotations

import numpy as np

from causalcombo.design.arguments import listing
from causalcombo.regimes.checks import count_units
from causalcombo.regimes.samples import Array, Sample, Study

_MOST_ROWS = 20_000
_TAILS = np.array([0.02, 0.1, 0.25, 0.5, 0.75])
_CLEAR_Z = 4.5
_LEAST_EXCESS = 0.002


def treatment_warnings(study: Study, names: list[str]) -> list[str]:
    """Compare each separate treatment sample with the outcome sample of its regime."""
    warnings = []
    for sample in study.samples:
        if sample.y is not None or sample.d is None:
            continue
        everyone = next(other for other in study.outcomes if other.sign == sample.sign)
        if sample.share is None and sample.d.all():
            warnings.append(
                f"Everyone in {sample.label} is treated, which is read as full uptake. If it holds "
                "only the treated people, pass it as treated= with share=."
            )
        elif sample.share is not None and (columns := _overfull_columns(sample, everyone)):
            warnings.append(
                f"At some values of {listing(names[j] for j in columns)}, {sample.label} and its "
                f"share imply more treated people than {everyone.label} has people. Check that "
                "both samples use the same units and coding, and check the share. The estimate "
                "may be badly biased."
            )
    return warnings


def _overfull_columns(treated: Sample, everyone: Sample) -> list[int]:
    """Columns with a tail in which the implied uptake is clearly above 100%."""
    share = treated.share or 1.0
    (x, weights, n), (pool, pool_weights, pool_n) = _thinned(treated), _thinned(everyone)
    columns = []
    for j in range(1, x.shape[1]):
        for sign in (1.0, -1.0):
            edges = np.quantile(sign * x[:, j], _TAILS)[:, None]
            # Values that tie in truth can differ by rounding between the samples.
            slack = 1e-6 * np.ptp(pool[:, j])
            own = (sign * x[:, j] <= edges) @ weights
            people = (sign * pool[:, j] <= edges + slack) @ pool_weights
            # The error is taken at the boundary, where everyone in the tail is treated.
            needed = share * own
            variance = share**2 * own * (1 - own) / n + needed * (1 - needed) / pool_n
            error = np.sqrt(np.maximum(variance, 0.0) + treated.share_variance * own**2)
            if (needed - people > np.maximum(_CLEAR_Z * error, _LEAST_EXCESS)).any():
                columns.append(j)
                break
    return columns


def _thinned(sample: Sample) -> tuple[Array, Array, float]:
    """Evenly spaced rows, their weights summing to one, and a cautious count of their units."""
    rows = slice(None, None, -(-len(sample) // _MOST_ROWS))
    weights = sample.weights[rows] / sample.weights[rows].sum()
    return sample.x[rows], weights, min(1 / float(weights @ weights), count_units(sample))
