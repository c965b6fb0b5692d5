"""How sampling weights and clusters reach the parts of a learner that need them."""

from __future__ import annotations

from inspect import Parameter, signature
from typing import Any

import sklearn
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from causalcombo.engine.linalg import Array
from causalcombo.nuisance.learners.parts import children, final_step, parts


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
    keywords: dict[str, Array | None] = {"groups": clusters} if group_splitters(model) else {}
    if weights is None:
        return keywords, routing or bool(keywords)
    requested = routing and any(hasattr(part, "_metadata_request") for part in parts(model))
    # Not every model can be routed to, so only a pipeline inside another learner calls for it.
    nested = any(isinstance(part, Pipeline) for part in parts(final_step(model)))
    if not (requested or keywords or nested):
        return {_keyword(model): weights}, False
    if not requested:
        with sklearn.config_context(enable_metadata_routing=True):
            _request_weights(model)
    return keywords | {"sample_weight": weights}, True


def _keyword(model: Any) -> str:
    """The name under which a pipeline hands weights to its last step, without routing."""
    if not isinstance(model, Pipeline):
        return "sample_weight"
    return f"{model.steps[-1][0]}__{_keyword(model.steps[-1][1])}"


def _request_weights(model: Any) -> None:
    for part in list(parts(model)):
        if isinstance(part, type) or not hasattr(part, "fit"):
            continue
        predicts = hasattr(part, "predict")
        if predicts and not hasattr(part, "get_metadata_routing"):
            raise TypeError(f"{type(part).__name__} cannot be sent weights by metadata routing")
        if has_fit_parameter(part, "sample_weight") and hasattr(part, "set_fit_request"):
            part.set_fit_request(sample_weight=predicts)
        if predicts and hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if _is_search(part) and part.scoring is not None:
            part.scoring = _weighted_scoring(part.scoring)


def _weighted_scoring(scoring: Any) -> Any:
    """A search's `scoring`, in which each metric that takes weights asks for them."""
    if isinstance(scoring, list | tuple | set | dict):
        named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
        return {name: _weighted_scoring(each) for name, each in named.items()}
    scorer = get_scorer(scoring)
    if not hasattr(scorer, "set_score_request"):
        return scorer
    takes = "sample_weight" in signature(scorer._score_func).parameters
    return scorer.set_score_request(sample_weight=takes)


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
