"""Cross-fitting the user's learners: a row's predictions come from fits without its cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.order import canonical_order
from causalcombo.errors import DataError, EstimationError
from causalcombo.inference import ErrorSpec, Sampling, deal_folds
from causalcombo.nuisance.learners import Columns, Layout, Learner
from causalcombo.nuisance.split import FOLDS, across_folds, marks_clusters
from causalcombo.nuisance.trees import relative

_FEWEST_ROWS = 2 * FOLDS
_WILD = 10_000


class Folds:
    """One split of the rows, which shares each group out evenly and keeps clusters whole.

    It is laid on the values of `keys`, of which an outcome should be the last, so that it only
    breaks ties. `groups` are coded from 0 and called `names`, and each needs enough `usable` rows.
    Every design matrix that is passed to a method has its intercept first.
    """

    def __init__(
        self,
        keys: Sequence[Array],
        sampling: Sampling,
        errors: ErrorSpec,
        groups: Array,
        names: Sequence[str],
        usable: Array | bool = True,
    ) -> None:
        grouped = sampling.comparing(groups, names, fixed=True)
        rng = np.random.default_rng(errors.seed)
        self.codes = next(deal_folds(grouped, keys, FOLDS, rng)).argmax(axis=0)
        self._sampling, self._errors = sampling, errors
        #: The clusters that folds keep whole, numbered at random whatever their labels.
        self.clusters = None
        ties = [self.codes, np.broadcast_to(usable, len(groups))]
        if sampling.coarsest is not None:
            listed = rng.permutation(canonical_order([*keys, *ties], sampling.coarsest))
            numbers = np.zeros(listed.max() + 1, dtype=np.intp)
            numbers[listed] = np.arange(len(listed))
            self.clusters = numbers[sampling.coarsest]
            ties.append(self.clusters)
        # A learner's own folds are often runs of rows, so the order must follow no column.
        self._order = rng.permutation(canonical_order([*keys, *ties]))
        for code, name in enumerate(names):
            codes = self.codes[(groups == code) & usable]
            if len(codes) < _FEWEST_ROWS or codes.min() == codes.max():
                size = (
                    f"only {len(codes)} rows"
                    if len(codes) < _FEWEST_ROWS
                    else "its clusters in one fold"
                )
                raise EstimationError(
                    f"The {name} group has {size}, too few to cross-fit. Leave the learner out."
                )

    def marks_clusters(self, x: Array) -> bool:
        """Whether many rows stand out in a column that is constant in the other folds."""
        return bool(self._sampling.clusters) and marks_clusters(x, self.codes)

    def map(self, function: Callable[[Array, Array], Array], rows: Array | bool = True) -> Array:
        """Each row's line of the matrix ``function(known, new)``, run on joblib for each fold.

        `new` lists the fold's rows, and `known` those of the marked `rows` in the other folds,
        both in a seeded order that the order of the caller's rows does not change.
        """
        order = self._order
        tasks = [
            (order[(rows & (self.codes != fold))[order]], order[self.codes[order] == fold])
            for fold in np.unique(self.codes)
        ]
        return across_folds(partial(_without_model, function), tasks, self._errors)[0]

    def predict(
        self,
        learner: Learner,
        x: Array,
        y: Array,
        rows: Array | bool = True,
        columns: Columns | None = None,
        weights: Array | None = None,
    ) -> Array:
        """Learn from `rows`, and predict each row from the other folds.

        `columns` describes `x`, and `weights` take the place of the sampling weights.
        """
        if x.shape[1] == 1:
            raise DataError(f"{learner.argument} needs covariates to learn from.")
        weights = self._sampling.weights if weights is None else weights
        weights = weights if np.ptp(weights) > 1e-12 * weights.max() else None
        learner.check(weights is not None, self.clusters is not None)
        layout = None if columns is None else columns.layout(learner.estimator)
        given = x[:, 1:], y, weights, self.clusters, self._errors.seed % 2**32
        return self.map(partial(_fit_fold, learner, layout, *given), rows)

    def outcomes(
        self,
        learner: Learner,
        x: Array,
        y: Array,
        rows: Array,
        columns: Columns | None = None,
        weights: Array | None = None,
    ) -> Array:
        """Every row's outcome as `rows` predict it. `y` is in its own units, and NaN if unseen."""
        # Sorted, so that rounding does not follow the order of the rows.
        known, seen = np.sort(y[~np.isnan(y)]), np.unique(y[rows])
        centre, spread = known.mean(), known.std() or 1.0
        y = y.round() if learner.classifies else y
        predicted = self.predict(learner, x, y, rows, columns, weights)
        if np.abs(predicted - centre).max() > _WILD * max(np.abs(seen - centre).max(), spread):
            raise EstimationError(
                f"{learner.argument} predicts outcomes over {_WILD:,} times as far out as any that "
                "it saw. An unpenalised learner can do so when its columns are collinear within a "
                "fold, as with rare levels of a factor. Use a penalised one, such as Ridge."
            )
        return predicted[:, 0]


def _without_model(
    function: Callable[[Array, Array], Array], known: Array, new: Array
) -> tuple[Array, None]:
    """A user's learner can be of any size, so it is not kept."""
    return function(known, new), None


def _fit_fold(
    learner: Learner,
    layout: Layout | None,
    x: Array,
    y: Array,
    weights: Array | None,
    clusters: Array | None,
    seed: int,
    known: Array,
    new: Array,
) -> Array:
    weights = None if weights is None else relative(weights[known])
    return learner.predict(
        x[known], y[known], weights, x[new], seed, layout, among(clusters, known)
    )
