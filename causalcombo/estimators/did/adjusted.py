"""Covariates: the other groups of a comparison stand for the treated, through the pipeline."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.adjust import NoRegression
from causalcombo.comparison.recipe import ESTIMATORS, Recipe, safest
from causalcombo.comparison.stand_ins import Mean, StandIns
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.estimators.did.effects import Effects, own_means, shares_of
from causalcombo.estimators.did.pairs import Pairs
from causalcombo.estimators.did.reading import Study
from causalcombo.inference import ErrorSpec, Rowwise, Sampling
from causalcombo.nuisance.propensity.estimands import STAND_IN
from causalcombo.nuisance.propensity.model import NoSolution
from causalcombo.nuisance.propensity.overlap import NoOverlap
from causalcombo.nuisance.propensity.scheme import METHODS
from causalcombo.questions.diagnostics.counterparts import Gap, find_gaps


def _named(weights: str, estimator: str) -> Recipe:
    return Recipe(STAND_IN, METHODS[weights], alpha=0.0, estimator=ESTIMATORS[estimator])


RECIPES = {
    "auto": safest(STAND_IN),
    "dr": _named("score", "aipw"),
    "improved": _named("cb", "wls"),
    "ipw": _named("score", "hajek"),
    "reg": _named("score", "aipw"),
}
#: Each group's factors, and for each period the means of those that are adjusted, by their codes.
_Adjusted = tuple[Array, list[dict[int, Mean]]]


def _default(pairs: Pairs, x: Array, sampling: Sampling, errors: ErrorSpec) -> _Adjusted:
    """Each other group stands for the treated of the period itself, whoever was sampled when."""
    target = pairs.groups == 0
    others = {
        j: StandIns.weigh(RECIPES["auto"], x, target, pairs.groups == j, sampling, errors)
        for j in range(1, len(pairs.signs))
    }
    factors = target + np.sum([own.factors for own in others.values()], axis=0)
    return factors, [{j: own.mean(y) for j, own in others.items()} for y in pairs.values]


def _textbook(
    pairs: Pairs, x: Array, sampling: Sampling, errors: ErrorSpec, method: str
) -> _Adjusted:
    """Sant'Anna and Zhao's, in which the treated of both periods are one population."""
    treated, weighing = pairs.groups % 2 == 0, x[:, :1] if method == "reg" else x
    fitted = StandIns.weigh(RECIPES[method], weighing, treated, ~treated, sampling, errors)
    # Only the doubly robust ones regress among the treated of cross sections too.
    every = method in ("dr", "improved") and len(pairs.signs) > 2
    codes = range(4) if every else range(1, len(pairs.signs), 2)
    fixed = method == "improved" and errors.cov_type == "HC0"
    means = [
        {j: fitted.group_mean(y, pairs.groups == j, x, fixed) for j in codes} for y in pairs.values
    ]
    return treated + fitted.factors, means


def adjusted_effects(study: Study, pairs: Pairs, method: str, errors: ErrorSpec) -> Effects:
    """Compare the groups given the covariates. Weights are fitted once for all the periods."""
    x, whole = study.x[pairs.described], study.sampling
    # Clusters of one row each are no clusters to the models.
    clusters = [c[pairs.places] for c in whole.clusters if whole.n_units(c) < whole.nobs]
    given = pairs, x, whole.take(pairs.places).plain(pairs.weights, clusters), errors
    try:
        factors, means = _default(*given) if method == "auto" else _textbook(*given, method)
    except (NoOverlap, NoSolution, NoRegression):
        raise EstimationError(_failure(study, pairs, method)) from None
    before, signs = shares_of(pairs, pairs.weights), pairs.signs
    plain = own_means(pairs, before, np.where(np.isin(range(len(signs)), list(means[0])), 0, signs))
    parts = Rowwise.stack([plain, *(mean.rowwise for own in means for mean in own.values())])
    each = np.eye(len(means))
    matrix = np.c_[each, np.kron(each, signs[list(means[0])])]
    bias = [sum(signs[j] * mean.doubt for j, mean in own.items()) for own in means]
    after = shares_of(pairs, pairs.weights * factors)
    return Effects(
        pairs, parts.transform(matrix @ parts.values, matrix), np.array(bias), before, after
    )


def gaps_of(study: Study, pairs: Pairs) -> list[Gap]:
    """Where the treated lie outside the range of a group that stands for them."""
    names, people = study.covariates.encoders["covariates"].names, study.sampling.people
    called = ("control", "earlier treated", "earlier control")[: len(pairs.signs) - 1]
    others = [(name, pairs.groups == j) for j, name in enumerate(called, start=1)]
    target = pairs.weights * (pairs.groups == 0)
    return find_gaps(study.x[pairs.described], names, target, others, people.take(pairs.places))


def _failure(study: Study, pairs: Pairs, method: str) -> str:
    labels = study.calendar.labels
    where = f"cohort {labels[pairs.cohort]} at {labels[pairs.periods[-1]]}"
    gaps = gaps_of(study, pairs)
    cause = (
        f", as {gaps[0].share:.0%} of it lies outside their range of {gaps[0].column}"
        if gaps
        else ""
    )
    if method == "auto":
        return (
            f"The covariates tell {where} from the rows that it is compared with{cause}. Leave out "
            "terms that only mark who is treated, or keep the rows where the groups overlap."
        )
    return (
        f"method={method!r} has no solution for {where} and its controls{cause}. Use fewer terms, "
        "or leave method= out: the default answers for small cohorts too."
    )
