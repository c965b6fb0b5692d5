"""``outcome_model="auto"``: the best convex mix of cross-fitted ridges and boosted trees."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks, take_rows
from causalcombo.engine.people import People
from causalcombo.engine.reuse import reused
from causalcombo.engine.simplex import simplex_weights
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.outcome.boosting import Boosting, Grown, binned
from causalcombo.nuisance.outcome.features import Features
from causalcombo.nuisance.outcome.ridges import FEWEST_PEOPLE, FLEXIBLE, Pieces, Ridges
from causalcombo.nuisance.split import ByCell, Split, fold_count, personal
from causalcombo.nuisance.trees import enough

_ATOM = 0.05


class Predictions(NamedTuple):
    """Every row's outcome in each group, as (groups, rows): by the stack, and by its `rival`.

    That is the flexible ridge of the group's own rows, which shares neither trees nor other groups'
    rows with the rest. `trees` tells whether any were grown. ``at(x)`` gives the same for other
    rows; it is small, and pickles.
    """

    stack: Array
    rival: Array
    trees: bool
    at: Callable[[Array], Predictions]


@dataclass(frozen=True, eq=False)
class Stack:
    """The fitted models apart from their rows. A new row gets the mean of the folds' predictions.

    `ridges` has the coefficients of the stack's and of the rival's, as (folds, 2, groups, terms).
    Each fold's `trees` read the columns with `bins`, and the groups have `mixes` of them.
    """

    features: Features
    ridges: Array
    trees: Sequence[Sequence[Grown]]
    bins: Mapping[int, Array]
    mixes: Array
    cells: ByCell
    centre: float
    spread: float
    ends: tuple[float, float]

    def __call__(self, x: Array) -> Predictions:
        ridges, x = self.ridges.mean(axis=0), x[:, 1:]
        found = np.empty((*ridges.shape[:2], len(x)))
        for rows in row_blocks(len(x), ridges.shape[2], 2**22):
            features, own = self.features(x[rows]), found[..., rows]
            own[:] = ridges[..., 1:] @ features.T + ridges[..., :1]
            codes = binned(x[rows], self.bins) if self.trees else x
            for grown in (grown for fold in self.trees for grown in fold):
                own[0, grown.family] += grown(codes, features, self.mixes).T / len(self.trees)
        found[0] += self.cells(x).T
        stack, rival = (self.centre + self.spread * found).clip(*self.ends)
        return Predictions(stack, rival, bool(self.trees), self)


def _constant(means: Array, x: Array) -> Predictions:
    stack, rival = np.tile(means[:, None], (2, 1, len(x)))
    return Predictions(stack, rival, False, partial(_constant, means))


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
    make = partial(_predict, x, y, groups, sampling, errors, weights, trees, dealt_on)
    # The treatment's predictions are the same for every outcome.
    units = sampling.weights, sampling.people.counts, sampling.coarsest
    return reused("stack", make, x, y, groups, weights, trees, dealt_on, *units)


def _predict(
    x: Array,
    y: Array,
    groups: Array,
    sampling: Sampling,
    errors: ErrorSpec,
    weights: Array,
    trees: bool,
    dealt_on: Array | None,
) -> Predictions:
    seen = groups >= 0
    y = np.where(seen, y, 0.0)
    if x.shape[1] == 1 or np.ptp(y[seen]) == 0:
        totals, masses = (np.bincount(groups[seen], v[seen]) for v in (weights * y, weights))
        return _constant(totals / masses, x)
    weights = np.where(seen, weights, sampling.weights)
    keys = (x if dealt_on is None else dealt_on)[:, 1:], [personal(weights, sampling), y]
    split = Split(groups + 1, *keys, sampling, errors, fold_count(sampling))
    rows, own = split.rows, groups[split.rows]
    centre = np.average(y[rows], weights=split.people.together(own >= 0))
    spread = np.sqrt(np.average((y[rows] - centre) ** 2, weights=split.people.together(own >= 0)))
    pieces = Pieces(
        take_rows(x[:, 1:], rows),
        (y[rows] - centre) / spread,
        own,
        split.weights(weights),
        split.people,
        split.folds,
    )
    ridges = Ridges.fit(pieces)
    parts = ridges.held_out(pieces)
    boosting = Boosting(pieces, ridges, parts, mixes := _mixes(pieces, parts))
    grown: list[list[Grown]] = []
    if trees and boosting.promising():
        boosted, grown = split.map(boosting, own >= 0)
        mixes = _mixes(pieces, parts := np.dstack([parts, boosted]))
    best = np.einsum("igm,gm->ig", parts, mixes)
    best += (effects := _cell_effects(split, pieces, best))
    ends = _ends(y[seen], sampling.people.take(seen))
    stack, rival = (
        np.array([(centre + spread * split.by_row(each)).clip(*ends) for each in values.T])
        for values in (best, parts[:, :, FLEXIBLE])
    )
    lines = ridges.coefficients[np.bincount(split.folds) > 0]
    mixed, theirs = np.split(mixes, [lines.shape[2]], axis=1)
    lines = np.stack([np.einsum("gm,fgmk->fgk", mixed, lines), lines[:, :, FLEXIBLE]], axis=1)
    forest = grown, boosting.bins if grown else {}, theirs
    cells = split.remembered(pieces.x, effects)
    at = Stack(ridges.features, lines, *forest, cells, centre, spread, ends)
    return Predictions(stack, rival, bool(grown), at)


def _mixes(pieces: Pieces, parts: Array) -> Array:
    """Each group's weights on its models. A small group goes by all groups' outcomes."""
    seen, found = enough(np.flatnonzero(pieces.groups >= 0), pieces.groups), []
    for group in range(pieces.n_groups):
        rows = seen[pieces.groups[seen] == group]
        rows = rows if pieces.people.take(rows).behind(rows) >= FEWEST_PEOPLE else seen
        own = parts[rows, pieces.groups[rows]]
        found.append(convex_mix(own, pieces.y[rows], pieces.weights[rows]))
    return np.array(found)


def _cell_effects(split: Split, pieces: Pieces, predicted: Array) -> Array:
    """What people with the very same covariates add: all groups together, then each alone."""
    left = pieces.y - predicted[np.arange(len(predicted)), pieces.groups]
    shared = split.cell_effects(left, pieces.weights * (pieces.groups >= 0))
    members = (pieces.weights * (pieces.groups == group) for group in range(pieces.n_groups))
    return np.column_stack([shared + split.cell_effects(left - shared, own) for own in members])


def _ends(y: Array, people: People) -> tuple[float, float]:
    """Where many outcomes lie at an end of their range, as zeros do, no mean lies beyond it."""
    last = people.behind(y) - 1
    tied = max(int(_ATOM * (last + 1)), 1)
    ranks = np.array([0, tied, last - tied, last])
    least, low, high, most = people.at_ranks(y, ranks)
    return least if low == least else -np.inf, most if high == most else np.inf


def convex_mix(predictions: Array, y: Array, weights: Array) -> Array:
    """The convex weights that give out-of-fold `predictions` their least squared error."""
    errors = (predictions - y[:, None]) * np.sqrt(weights)[:, None]
    errors = np.asarray(np.linalg.qr(errors, mode="r"))
    errors /= np.linalg.norm(errors) or 1.0
    return simplex_weights(errors, np.zeros(errors.shape[1]))
