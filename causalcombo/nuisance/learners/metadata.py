"""How sampling weights and clusters reach the parts of a learner that need them."""

from __future__ import annotations

from functools import cache
from inspect import Parameter, signature
from typing import Any

import sklearn
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from causalcombo.engine.linalg import Array
from causalcombo.nuisance.learners.parts import children, final_step, parts

_WEIGHTS_ITS_SCORES = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 7)


def unweighted_part(estimator: Any) -> Any:
    """The model inside `estimator` that sampling weights cannot reach, if there is one."""
    estimator = final_step(estimator)
    if estimator is None or isinstance(estimator, str):
        return None
    if _is_search(estimator):
        members = [estimator.estimator]
    elif hasattr(estimator, "named_estimators"):
        members = [*dict(estimator.estimators).values(), vars(estimator).get("final_estimator")]
    elif has_fit_parameter(estimator, "sample_weight"):
        return None
    else:
        kinds = [p.kind for p in signature(estimator.fit).parameters.values()]
        members = [v for k, v in vars(estimator).items() if k in ("estimator", "regressor")]
        if not members or Parameter.VAR_KEYWORD not in kinds:
            return estimator
    return next((part for part in map(unweighted_part, members) if part is not None), None)


def _is_search(part: Any) -> bool:
    return all(hasattr(part, key) for key in ("estimator", "refit", "scoring", "cv"))


def group_splitters(model: Any) -> list[Any]:
    """The splitters inside `model` that need groups, as ``GroupKFold`` does."""
    return [
        part
        for part in parts(model)
        if hasattr(part, "get_n_splits") and hasattr(part, "get_metadata_routing")
        if get_routing_for_object(part).consumes("split", ["groups"])
    ]


def prepare(
    model: Any, x: Any, y: Array, weights: Array | None, clusters: Array | None, routing: bool
) -> tuple[dict[str, Array | None], bool]:
    """Make a private copy ready: the keywords of its `fit`, and whether they are to be routed.

    With `routing` on, the user's own requests decide where weights go. Without any requests they
    go to every model and score, and to no transformer.
    """
    _fix_splits(model, x, y, clusters)
    keywords: dict[str, Array | None] = {} if weights is None else {"sample_weight": weights}
    if group_splitters(model):
        return keywords | {"groups": clusters}, True
    if weights is None or (routing and any(hasattr(p, "_metadata_request") for p in parts(model))):
        return keywords, routing
    for part in list(parts(model)):
        if isinstance(part, Pipeline):
            part.__class__ = _weighted_pipeline(part.__class__)
        elif _is_search(part) and not _WEIGHTS_ITS_SCORES:
            part.__class__ = _weighted_search(part.__class__)
    return keywords, False


def _fix_splits(part: Any, x: Any, y: Array, clusters: Array | None) -> None:
    """Replace splitters of groups by their splits, in the parts that are fitted to all the rows.

    Few estimators take ``groups=``, and a stack does not even with routing.
    """
    if hasattr(part, "cv"):
        if group_splitters(part.cv):
            part.cv = list(part.cv.split(x, y, clusters))
    elif not hasattr(part, "n_estimators") and not any(
        hasattr(p, "fit_resample") for p in parts(part)
    ):
        for child in children(part):
            _fix_splits(child, x, y, clusters)


@cache
def _weighted_pipeline(base: type) -> type:
    """A pipeline that takes ``sample_weight``, so that whatever holds it can pass weights on."""

    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return base.fit(self, X, y, **params)  # type: ignore[attr-defined]

    return type(base.__name__, (base,), {"fit": fit})


@cache
def _weighted_search(base: type) -> type:
    """A search of scikit-learn 1.4 to 1.6 that weights its scores, as later ones do."""

    def route(self: Any, params: dict[str, Any]) -> Any:
        routed = base._get_routed_params_for_fit(self, params)  # type: ignore[attr-defined]
        scorers = children(self.scoring) or [self.scoring or self.estimator.score]
        metrics = (getattr(scorer, "_score_func", scorer) for scorer in map(get_scorer, scorers))
        if all("sample_weight" in signature(metric).parameters for metric in metrics):
            routed.scorer.score["sample_weight"] = params.get("sample_weight")
        return routed

    return type(base.__name__, (base,), {"_get_routed_params_for_fit": route})
