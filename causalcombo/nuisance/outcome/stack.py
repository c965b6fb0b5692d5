"""``outcome_model="auto"``: the best convex mix of cross-fitted ridges and boosted trees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from causalcombo.engine.counts import among, at_ranks, headcount
from causalcombo.engine.linalg import Array, take_rows
from causalcombo.engine.simplex import simplex_weights
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.outcome.boosting import Boosting
from causalcombo.nuisance.outcome.ridges import FEWEST_PEOPLE, FLEXIBLE, Pieces, Ridges
from causalcombo.nuisance.split import Split, fold_count, personal
from causalcombo.nuisance.trees import enough

_ATOM = 0.05


class Predictions(NamedTuple):
    """Every row's outcome in each group, as (groups, rows): by the stack, and by its `rival`.

    That is the flexible ridge of the group's own rows, which shares neither trees nor other groups'
    rows with the rest. `trees` tells whether any were grown.
    """

    stack: Array
    rival: Array
    trees: bool = False


def predict_outcomes(
    x: Array,
    y: Array,
    groups: Array,
    sampling: Sampling,
    errors: ErrorSpec,
    weights: Array | None = None,
    *,
    trees: bool = True,
    dealt_on: Array | None = None,
) -> Predictions:
    """Predict each row from the other folds. `groups` counts from 0, and is -1 where y is unseen.

    `x` has its intercept first, and `weights` take the place of the sampling weights. To compare
    fits with fewer columns, their folds can all be `dealt_on` one wider matrix.
    """
    weights = sampling.weights if weights is None else weights
    seen = groups >= 0
    y = np.where(seen, y, 0.0)
    if x.shape[1] == 1 or np.ptp(y[seen]) == 0:
        totals, masses = (np.bincount(groups[seen], v[seen]) for v in (weights * y, weights))
        return Predictions(*np.tile((totals / masses)[:, None], (2, 1, len(y))))
    weights = np.where(seen, weights, sampling.weights)
    keys = (x if dealt_on is None else dealt_on)[:, 1:], [personal(weights, sampling), y]
    split = Split(groups + 1, *keys, sampling, errors, fold_count(sampling))
    rows, own = split.rows, groups[split.rows]
    centre = np.average(y[rows], weights=split.counts * (own >= 0))
    spread = np.sqrt(np.average((y[rows] - centre) ** 2, weights=split.counts * (own >= 0)))
    pieces = Pieces(
        take_rows(x[:, 1:], rows),
        (y[rows] - centre) / spread,
        own,
        split.weights(weights),
        split.counts,
        split.folds,
    )
    ridges = Ridges.fit(pieces)
    parts = ridges.held_out(pieces.x, pieces.folds)
    boosting = Boosting(pieces, ridges, parts, mixes := _mixes(pieces, parts))
    if grown := trees and boosting.promising():
        parts = np.dstack([parts, split.map(boosting, own >= 0)])
        mixes = _mixes(pieces, parts)
    best = _with_cells(split, pieces, np.einsum("igm,gm->ig", parts, mixes))
    ends = _ends(y[seen], among(sampling.counts, seen))
    stack, rival = (
        np.array([(centre + spread * split.by_row(each)).clip(*ends) for each in values.T])
        for values in (best, parts[:, :, FLEXIBLE])
    )
    return Predictions(stack, rival, grown)


def _mixes(pieces: Pieces, parts: Array) -> Array:
    """Each group's weights on its models. A small group goes by all groups' outcomes."""
    seen, found = enough(np.flatnonzero(pieces.groups >= 0), pieces.groups), []
    for group in range(pieces.n_groups):
        rows = seen[pieces.groups[seen] == group]
        rows = rows if pieces.counts[rows].sum() >= FEWEST_PEOPLE else seen
        own = parts[rows, pieces.groups[rows]]
        found.append(convex_mix(own, pieces.y[rows], pieces.weights[rows]))
    return np.array(found)


def _with_cells(split: Split, pieces: Pieces, predicted: Array) -> Array:
    """Add what people with the very same covariates show: all groups together, then each alone."""
    left = pieces.y - predicted[np.arange(len(predicted)), pieces.groups]
    shared = split.cell_effects(left, pieces.weights * (pieces.groups >= 0))
    for group, own in enumerate(predicted.T):
        own += shared + split.cell_effects(left - shared, pieces.weights * (pieces.groups == group))
    return predicted


def _ends(y: Array, counts: Array | None) -> tuple[float, float]:
    """Where many outcomes lie at an end of their range, as zeros do, no mean lies beyond it."""
    order, last = np.argsort(y), headcount(y, counts) - 1
    tied = max(int(_ATOM * (last + 1)), 1)
    ranks = np.array([0, tied, last - tied, last])
    least, low, high, most = at_ranks(y[order], among(counts, order), ranks)
    return least if low == least else -np.inf, most if high == most else np.inf


def convex_mix(predictions: Array, y: Array, weights: Array) -> Array:
    """The convex weights that give out-of-fold `predictions` their least squared error."""
    errors = (predictions - y[:, None]) * np.sqrt(weights)[:, None]
    errors = np.asarray(np.linalg.qr(errors, mode="r"))
    errors /= np.linalg.norm(errors) or 1.0
    return simplex_weights(errors, np.zeros(errors.shape[1]))
