"""A test of what a valid instrument implies (Balke and Pearl 1997; Kitagawa 2015).

For any set of outcomes, assignment cannot lower the share who are treated and have such an
outcome, nor raise the share who are untreated and have one. Either change is the share of
compliers with that outcome, which cannot be negative.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.estimators.sce.batch import Batch
from causalcombo.inference import Index, Sampling, covariance

_MOST_BINS = 16
_ROWS_FOR_A_BIN = 40
# An inequality that holds by this many standard errors does not count toward the correction.
_SLACK = 3.0


@dataclass(frozen=True)
class Validity:
    """The test, and its worst case: the `treated` or not, with outcomes from `lower` to `upper`.

    `share` is the share of all people that would have to be such compliers.
    """

    statistic: float
    pvalue: float
    treated: bool
    lower: float
    upper: float
    share: float


UNTESTED = Validity(np.nan, np.nan, False, np.nan, np.nan, np.nan)


def check_validity(full: Batch) -> Validity:
    """Test every interval of the outcome's bins, by the largest t with Bonferroni's correction."""
    from scipy.special import stdtr

    trial, weights = full.trial, full.weights[0]
    outcome, assigned = trial.data.outcome[trial.order], trial.assigned
    sampling = trial.sampling
    if trial.data.bounds is not None or trial.data.determined or trial.data.dose:
        # Cells of means do not say how many outcomes lie in a range, and unlike arms differ in it.
        return UNTESTED
    lows, highs = _bins(outcome[weights > 0], sampling.people.take(weights > 0))
    n_bins = len(highs)
    cells = highs.searchsorted(outcome) + n_bins * trial.treated.astype(np.intp)
    share = weights @ assigned / weights.sum()
    loading = weights * (assigned - share) / (weights.sum() * share * (1 - share))
    gaps = np.bincount(cells, loading, 2 * n_bins)
    pooled = np.bincount(cells, weights, 2 * n_bins) / weights.sum()
    centred = np.eye(2 * n_bins) - pooled

    def influence(rows: Index) -> Array:
        return centred.take(cells[rows], axis=0) * loading[rows, None]

    if sampling.clusters:
        cov = covariance(influence, 2 * n_bins, sampling.plain(weights, sampling.clusters))
    else:
        # The independent rows of a cell add up to one.
        sizes = np.sqrt(
            np.bincount(cells, loading * sampling.people.per_person(loading), len(gaps))
        )
        cov = covariance((centred * sizes[:, None]).__getitem__, len(gaps), Sampling(sizes))
    first, last = np.triu_indices(n_bins)
    spans = (first[:, None] <= np.arange(n_bins)) & (np.arange(n_bins) <= last[:, None])
    sets = np.kron(np.diag([-1.0, 1.0]), spans)
    compliers, mass = sets @ gaps, np.abs(sets @ pooled)
    # A rare outcome that a small arm happens to lack has almost no variance in the sandwich.
    variance = np.maximum(
        ((sets @ cov) * sets).sum(axis=1),
        mass * (1 - mass) * (sampling.people.squares(loading)),
    )
    # Where one arm has no rows of a kind at all, their inequalities cannot fail.
    rivals = [trial.cells[cell].stop > trial.cells[cell].start for cell in (2, 1)]
    testable = (mass > 0) & np.repeat(rivals, len(spans))
    if not testable.any():
        return UNTESTED
    statistics = np.where(testable, -compliers / np.sqrt(np.where(testable, variance, 1)), -np.inf)
    worst, count = int(statistics.argmax()), max(int((statistics > -_SLACK).sum()), 1)
    tail = stdtr(min(trial.sampling.df, 1e9), -statistics[worst])
    treated, span = divmod(worst, len(spans))
    limits = float(lows[first[span]]), float(highs[last[span]])
    pvalue = min(1.0, float(count * tail))
    return Validity(float(statistics[worst]), pvalue, bool(treated), *limits, compliers[worst])


def _bins(outcome: Array, people: People) -> tuple[Array, Array]:
    """The least and the greatest value in each bin. A common value has a bin of its own."""
    distinct = np.unique(outcome)
    if len(distinct) <= _MOST_BINS:
        return distinct, distinct
    n = people.behind(outcome)
    n_bins = int(np.clip(n // _ROWS_FOR_A_BIN, 2, _MOST_BINS))
    cuts = people.at_ranks(outcome, np.arange(1, n_bins + 1) * n // n_bins - 1)
    places = distinct.searchsorted(cuts)
    ends = np.union1d(places, np.maximum(places[1:][cuts[1:] == cuts[:-1]] - 1, 0))
    return distinct[np.r_[0, ends[:-1] + 1]], distinct[ends]
