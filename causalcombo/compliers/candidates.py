"""The candidate estimators of the complier average causal effect (section 2.3 of the paper).

Each takes a batch of fits and returns one estimate for each draw, NaN where there is none. To add
one, define it here, give it an influence function and enter it in ``catalogue.CANDIDATES``.
"""

from __future__ import annotations

import numpy as np

from causalcombo.compliers.fits import Fits
from causalcombo.compliers.regression import adjusted_difference, ratio
from causalcombo.engine.linalg import Array

# A difference in uptake between the arms that is smaller than this is rounding error.
NO_UPTAKE = 1e-9


def arm_differences(cells: Array) -> tuple[Array, Array]:
    """Assigned minus control, in the mean outcome and in the share treated."""
    size, total = cells[..., 0, 0], cells[..., 0, -1]
    arm_size = size[0::2] + size[1::2]
    outcome = ratio(total[0::2] + total[1::2], arm_size, arm_size > 0)
    uptake = ratio(size[1::2], arm_size, arm_size > 0)
    return outcome[1] - outcome[0], uptake[1] - uptake[0]


def _wald(on_outcome: Array, on_treatment: Array) -> Array:
    return ratio(on_outcome, on_treatment, np.abs(on_treatment) > NO_UPTAKE)


def _average(values: Array, sizes: Array) -> Array:
    """The weighted mean over the strata (axis 0) that have an estimate."""
    sizes = np.where(np.isnan(values), 0.0, sizes)
    total = sizes.sum(axis=0)
    return ratio(np.nansum(values * sizes, axis=0), total, total > 0)


def iv(fits: Fits) -> Array:
    """The Wald ratio (eq. 2)."""
    return _wald(*arm_differences(fits.moments))


def tsls(fits: Fits) -> Array:
    """Two-stage least squares (eq. 3)."""
    return _wald(*fits.reduced_form)


def _per_protocol(cells: Array) -> Array:
    return adjusted_difference(cells[3], cells[0])


def _as_treated(cells: Array) -> Array:
    return adjusted_difference(cells[1] + cells[3], cells[0] + cells[2])


def pp(fits: Fits) -> Array:
    """Regression on the treatment, among those who did as they were assigned (eq. 4)."""
    return _per_protocol(fits.moments)


def at(fits: Fits) -> Array:
    """Regression on the treatment taken, whatever was assigned (eq. 5)."""
    return _as_treated(fits.moments)


def ps(fits: Fits) -> Array:
    """The difference in mean outcome under principal-score weights."""
    size, total = fits.complier_moments[..., 0, 0], fits.complier_moments[..., 0, -1]
    untreated, treated = ratio(total, size, size > 0)
    return treated - untreated


def aps(fits: Fits) -> Array:
    """The gap between two principal-score weighted regressions, at the compliers' mean ``x``."""
    untreated, treated = fits.complier_regressions
    totals = fits.complier_moments[..., 0, :-1].sum(axis=0)
    return ratio(((treated - untreated) * totals).sum(axis=1), totals[:, 0], totals[:, 0] > 0)


def ivs_by_stratum(fits: Fits) -> Array:
    """The intention-to-treat effect in each stratum: (stratum, draw)."""
    return arm_differences(fits.stratum_moments)[0]


def pps_by_stratum(fits: Fits) -> Array:
    """The per-protocol estimate in each stratum: (stratum, draw)."""
    return _per_protocol(fits.stratum_moments)


def ats_by_stratum(fits: Fits) -> Array:
    """The as-treated estimate in each stratum: (stratum, draw)."""
    return _as_treated(fits.stratum_moments)


def ivs(fits: Fits) -> Array:
    """The Wald ratio of the two differences, each averaged over strata by their size."""
    sizes = fits.stratum_moments[..., 0, 0].sum(axis=0)
    on_outcome, on_treatment = arm_differences(fits.stratum_moments)
    return _wald(_average(on_outcome, sizes), _average(on_treatment, sizes))


def pps(fits: Fits) -> Array:
    """Per-protocol estimates, averaged over strata by their expected number of compliers."""
    return _average(pps_by_stratum(fits), fits.stratum_compliers)


def ats(fits: Fits) -> Array:
    """As-treated estimates, averaged over strata by their expected number of compliers."""
    return _average(ats_by_stratum(fits), fits.stratum_compliers)
