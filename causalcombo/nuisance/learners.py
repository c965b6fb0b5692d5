"""scikit-learn estimators as nuisance models: checked, cloned, seeded and weighted."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError
from causalcombo.nuisance.outcome.stack import candidates


@dataclass(frozen=True, eq=False)
class Learner:
    """The `estimator` that was passed as `argument`, or None for ``"auto"``."""

    argument: str
    name: str
    estimator: Any = None
    classifies: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        # A pipeline may hold a lambda, and a result must still pickle.
        fields = self.argument, self.name, self.estimator, self.classifies
        return _restore, (cloudpickle.dumps(fields),)

    def check_takes_weights(self) -> None:
        if self.estimator is not None and _weight_keyword(self.estimator) is None:
            raise DataError(
                f"{self.name} takes no sample_weight, so as {self.argument} it would ignore the "
                "sampling weights. Use a learner that takes them."
            )

    def predict(self, x: Array, y: Array, weights: Array | None, new: Array, seed: int) -> Array:
        """Fit a fresh copy, and predict at `new`: one column, or one for each part of "auto"."""
        if self.estimator is None:
            return candidates(x, y, weights, new, seed)
        if y.min() == y.max():
            return np.full((len(new), 1), y[0])
        model = _seeded_clone(self.estimator, seed)
        keywords = {} if weights is None else {str(_weight_keyword(model)): weights}
        try:
            model.fit(x, y.astype(int) if self.classifies else y, **keywords)
            values = model.predict_proba(new)[:, 1] if self.classifies else model.predict(new)
            values = np.asarray(values, dtype=float).reshape(len(new), 1)
        except (ValueError, TypeError) as error:
            raise EstimationError(
                f"{self.argument}={self.name} failed on a fold of {len(y):,} rows, given the "
                f"formula's columns as an array: {error}"
            ) from error
        if not np.isfinite(values).all():
            raise EstimationError(f"{self.argument}={self.name} predicts NaN or infinity.")
        return values


def _restore(fields: bytes) -> Learner:
    return Learner(*pickle.loads(fields))


def is_learner(value: Any) -> bool:
    """Tell an estimator from a name or from values; a Series may have a label called "fit"."""
    return hasattr(value if isinstance(value, type) else type(value), "fit")


def read_learner(argument: str, estimator: Any) -> Learner:
    """Check a scikit-learn estimator, or None for ``"auto"``, and keep a copy of it."""
    if find_spec("sklearn") is None:
        raise DataError(
            f"This {argument} needs scikit-learn. Install it with: pip install 'causalcombo[learn]'"
        )
    if estimator is None:
        return Learner(argument, "auto")
    if isinstance(estimator, type):
        raise DataError(f"{argument} takes an instance: write {estimator.__name__}().")
    from sklearn.base import clone, is_classifier

    name, classifies = type(_final_step(estimator)).__name__, hasattr(estimator, "predict_proba")
    if not classifies and (
        argument == "propensity_model"
        or not hasattr(estimator, "predict")
        or (hasattr(estimator, "get_params") and is_classifier(estimator))
    ):
        kinds = "a regressor, or " * (argument == "outcome_model")
        raise DataError(
            f"{argument} takes {kinds}a classifier with predict_proba, which {name} lacks. "
            "CalibratedClassifierCV adds it to a classifier."
        )
    return Learner(argument, name, clone(estimator, safe=False), classifies)


def _final_step(estimator: Any) -> Any:
    return _final_step(estimator.steps[-1][1]) if hasattr(estimator, "steps") else estimator


def _weight_keyword(estimator: Any) -> str | None:
    """The keyword of `fit` that reaches sample_weight, through pipelines and searches."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return (inner := _weight_keyword(last)) and f"{name}__{inner}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return _weight_keyword(estimator.estimator)
    return None


def _seeded_clone(estimator: Any, seed: int) -> Any:
    """A fresh copy, in which every ``random_state`` that the user left open is `seed`."""
    from sklearn.base import clone

    model = clone(estimator, safe=False)
    for key, value in model.get_params().items() if hasattr(model, "get_params") else ():
        if key.rpartition("__")[2] == "random_state" and value is None:
            model.set_params(**{key: seed})
        elif getattr(value, "shuffle", False) and getattr(value, "random_state", 0) is None:
            # A splitter has no parameters of its own to set.
            value.random_state = seed
    return model
