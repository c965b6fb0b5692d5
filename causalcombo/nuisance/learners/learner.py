"""A learner that is checked once, and then copied, seeded and fitted for each fold."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError
from causalcombo.inputs.arguments import choose, listing, rows_text
from causalcombo.nuisance.learners.columns import Layout
from causalcombo.nuisance.learners.parts import final_step, parts, seed_all


@dataclass(frozen=True, eq=False)
class Learner:
    """The `estimator` that was passed as `argument`, or None for ``"auto"``.

    `config` is scikit-learn's at the time of the call, which workers and later refits would lack.
    """

    argument: str
    name: str
    estimator: Any = None
    classifies: bool = False
    config: Mapping[str, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        # A pipeline may hold a lambda, and a result must still pickle.
        return _restore, (cloudpickle.dumps(vars(self)),)

    @property
    def built_in(self) -> bool:
        """Whether it is the package's own, and not the user's."""
        return self.estimator is None

    def check_outcome(self, y: Array, name: str) -> None:
        """Refuse a classifier of an outcome whose seen values `y` are not all 0 or 1."""
        if self.classifies and (count := int((~np.isin(y, (0, 1))).sum())):
            raise DataError(
                f"{self.name} is a classifier, and the outcome {name!r} is neither 0 nor 1 in "
                f"{rows_text(count)}. Recode it, or use a regressor."
            )

    def check_weights(self, which: str) -> None:
        """Refuse a learner that would ignore them."""
        from causalcombo.nuisance.learners.metadata import unweighted_part

        if (part := unweighted_part(self.estimator)) is not None:
            raise DataError(
                f"{type(part).__name__} takes no sample_weight, so as {self.argument} it would "
                f"ignore {which}. Use a learner that takes them."
            )

    def check(self, weighted: bool, clustered: bool) -> None:
        """Refuse a learner that would ignore the weights, or that needs clusters and has none."""
        from causalcombo.nuisance.learners.metadata import group_splitters

        if weighted:
            self.check_weights("the sampling weights")
        if not clustered and (splitters := group_splitters(self.estimator)):
            raise DataError(
                f"{type(splitters[0]).__name__} in {self.argument} splits by groups. Name them as "
                "cluster=, or use a splitter of rows, such as KFold."
            )

    def predict(
        self,
        x: Array,
        y: Array,
        weights: Array | None,
        new: Array,
        seed: int,
        layout: Layout | None = None,
        clusters: Array | None = None,
    ) -> Array:
        """Fit a fresh copy, and predict at `new`, as one column."""
        if y.min() == y.max():
            return np.full((len(new), 1), y[0])
        return self._fitted(x, y, weights, seed, layout or np.array, clusters, new)[1][:, None]

    def fit(
        self,
        x: Array,
        y: Array,
        weights: Array | None,
        seed: int,
        layout: Layout | None = None,
        clusters: Array | None = None,
    ) -> Fitted:
        """The same, keeping the copy."""
        return self._fitted(x, y, weights, seed, layout or np.array, clusters, x[:2])[0]

    def _fitted(
        self,
        x: Array,
        y: Array,
        weights: Array | None,
        seed: int,
        layout: Layout,
        clusters: Array | None,
        new: Array,
    ) -> tuple[Fitted, Array]:
        """A fitted copy, and its predictions at `new`."""
        from sklearn import clone, config_context

        from causalcombo.nuisance.learners.metadata import prepare

        y, routed = y.astype(int if self.classifies else float), "enable_metadata_routing"
        known, model = layout(x), clone(self.estimator, safe=False)
        seed_all(model, seed)
        try:
            keywords, routing = prepare(
                model, known, y, weights, clusters, self.config.get(routed, False)
            )
            config = {**self.config, routed: routing}
            with config_context(**config):
                model.fit(known, y, **keywords)
            fitted = Fitted(replace(self, estimator=model, config=config), layout)
            return fitted, fitted(new)
        except (MemoryError, Warning, EstimationError):
            raise
        except Exception as error:
            form = "the formula's columns as an array"
            hint = " For a frame, begin it with a ColumnTransformer that names its columns."
            if not isinstance(known, np.ndarray):
                form, hint = f"a frame of {listing(map(repr, known.columns))}", ""
            raise EstimationError(
                f"{self.argument}={self.name} failed on a fold of {len(y):,} rows. Given {form}, "
                f"it raised {type(error).__name__}: {str(error).rstrip('.')}.{hint}"
            ) from error

    def _checked(self, values: Array) -> Array:
        if not np.isfinite(values).all():
            raise EstimationError(f"{self.argument}={self.name} predicts NaN or infinity.")
        # An average of probabilities can pass 1 by rounding.
        if self.classifies and np.abs(values - 0.5).max() > 0.5 + 1e-6:
            raise EstimationError(
                f"The predict_proba of {self.argument}={self.name} gives values outside 0 to 1. "
                "Return probabilities, not log odds."
            )
        return values


#: The package's own outcome model.
STACK = Learner("outcome_model", "auto")


@dataclass(frozen=True, eq=False)
class Fitted:
    """A `learner` whose estimator has been fitted to columns in a `layout`."""

    learner: Learner
    layout: Layout

    def __call__(self, x: Array) -> Array:
        from sklearn import config_context

        own, new = self.learner, self.layout(x)
        with config_context(**own.config):
            predict = own.estimator.predict_proba if own.classifies else own.estimator.predict
            values = np.asarray(predict(new), dtype=float)
        if own.classifies and values.shape == (len(x), 2):
            values = values[:, 1]
        return own._checked(values.reshape(len(x)))


def _restore(fields: bytes) -> Learner:
    return Learner(**pickle.loads(fields))


def is_learner(value: Any) -> bool:
    """Tell an estimator from a name or from values; a Series may have a label called "fit"."""
    return hasattr(value if isinstance(value, type) else type(value), "fit")


def read_outcome_model(given: Any, names: Sequence[str]) -> Learner | str:
    """Check ``outcome_model=``: a learner, or one of the `names`. "auto" gives `STACK`."""
    if is_learner(given):
        return read_learner("outcome_model", given)
    try:
        name = choose("outcome_model", given, names)
    except DataError as error:
        raise DataError(f"{error} It also takes a scikit-learn estimator.") from None
    return STACK if name == "auto" else name


def read_learner(argument: str, estimator: Any, *, probabilities: bool = False) -> Learner:
    """Check an estimator, or None for ``"auto"``, and copy it. A score needs `probabilities`."""
    if estimator is None:
        return Learner(argument, "auto")
    if isinstance(estimator, type):
        raise DataError(f"{argument} takes an instance: write {estimator.__name__}().")
    from sklearn import clone, get_config
    from sklearn.base import is_classifier

    name, labels = type(final_step(estimator)).__name__, False
    # A plain class has no tags to say what it is.
    with suppress(AttributeError):
        labels = hasattr(estimator, "get_params") and is_classifier(estimator)
    # A stack shows the methods of its default final estimator only once it is fitted.
    hidden = any(getattr(part, "final_estimator", 0) is None for part in parts(estimator))
    classifies = hasattr(estimator, "predict_proba") or (hidden and labels)
    if not classifies and (
        probabilities or labels or not (hidden or hasattr(estimator, "predict"))
    ):
        kinds = "a regressor, or " * (not probabilities)
        raise DataError(
            f"{argument} takes {kinds}a classifier with predict_proba, which {name} lacks. "
            "CalibratedClassifierCV adds it to a classifier."
        )
    return Learner(argument, name, clone(estimator, safe=False), classifies, get_config())
