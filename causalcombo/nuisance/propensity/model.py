"""One propensity model, fitted at a given alpha."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from causalcombo.engine.index import fit_index
from causalcombo.engine.linalg import Array, basis_of
from causalcombo.errors import EstimationError
from causalcombo.nuisance.propensity.auto import terms_to_balance
from causalcombo.nuisance.propensity.functions import LOGIT, Balancing, Mirrored, Weighting
from causalcombo.nuisance.propensity.gmm import Gmm
from causalcombo.nuisance.propensity.overlap import Overlap, find_overlap
from causalcombo.nuisance.propensity.penalty import climb_concave, penalised
from causalcombo.nuisance.propensity.scheme import Groups, Scheme

_SHORT_CLIMBS = 8
_MANY_COLUMNS = 50
_CERTAIN, _MOST_CERTAIN = 4.0, 0.7  # in log odds, and as a share of each group
_SLIGHT_PENALTY = 0.01


class NoSolution(EstimationError):
    """`model` has no solution at `alpha`; `in_gmm` tells whether its first step had one.

    `dead_end` is the alpha at which a path from the logit's solution broke off.
    """

    def __init__(
        self, model: str, alpha: float, in_gmm: bool = False, dead_end: float = np.inf
    ) -> None:
        super().__init__("The propensity model has no solution.")
        self.model, self.alpha, self.in_gmm, self.dead_end = model, alpha, in_gmm, dead_end


@dataclass(frozen=True)
class Model:
    """A fitted propensity model in whitened coordinates; `first` is GMM's first step."""

    alpha: float
    weighting: Weighting
    beta: Array
    first: Array
    gmm: Gmm | None = None

    @property
    def steps(self) -> tuple[Array, ...]:
        return (self.beta,) if self.gmm is None else (self.first, self.beta)


def coordinates(scheme: Scheme, groups: Groups) -> Overlap:
    """The rows and columns on which the estimand's models are fitted."""
    rows, estimand = (groups.x, groups.t, groups.weights), scheme.estimand
    if scheme.outside_scores:
        # This logit is only for comparison in plots, and must not end the fit.
        return penalised(*rows, groups.people, estimand.target.group, _SLIGHT_PENALTY, kernel=False)
    if scheme.penalty is None:
        return find_overlap(*rows, estimand.dispensable)
    if scheme.method.learned:
        return terms_to_balance(scheme, groups)
    ridge = scheme.penalty, scheme.method.kernel
    return penalised(*rows, groups.people, estimand.target.group, *ridge)


def _running_off(t: Array, weights: Array) -> Callable[[Array], bool]:
    """Tells whether most scores of both groups have gone to 0 or 1.

    To show that such a climb has no end takes ten times the steps of a sound fit, and any end that
    it had would be too risky to choose.
    """
    shares = np.array([weights * t, weights * (1 - t)])
    shares /= shares.sum(axis=1, keepdims=True)
    return lambda index: bool((shares @ (np.abs(index) > _CERTAIN)).min() > _MOST_CERTAIN)


def _impatient(steps: int | None, also: Callable[[Array], bool] | None) -> Callable[[Array], bool]:
    """Tells whether one climb has taken too many `steps`, or is hopeless for another reason."""
    taken = count()
    return lambda index: next(taken) == steps or (also is not None and also(index))


def fit_model(
    scheme: Scheme,
    groups: Groups,
    overlap: Overlap,
    name: str,
    alpha: float,
    *,
    near: Array | None = None,
    dead_end: float = np.inf,
) -> Model:
    """Fit the estimand's model `name`, or raise `NoSolution`.

    The solution is sought first from any `near` coefficients. Short climbs are known to fail from
    the alpha `dead_end` on.
    """
    weighting, weights = scheme.weighting(name, alpha), groups.weights * overlap.free
    costly = scheme.chooses_alpha and alpha and overlap.z.shape[1] > _MANY_COLUMNS
    running_off = _running_off(groups.t, weights) if costly else None
    reached = [alpha]

    def climb(stages: int, beta: Array | None = overlap.logit) -> Array | None:
        """Maximise from the logit solution, raising alpha to its value in equal stages."""
        for stage in range(1, stages + 1):
            if beta is not None:
                reached[0] = alpha * stage / stages
                function = scheme.weighting(name, reached[0])
                hopeless = _impatient(scheme.patience, running_off)
                beta = fit_index(
                    function, overlap.z, groups.t, weights, beta, overlap.ridge, hopeless
                )
        return beta

    first: Array | None
    if weighting in (LOGIT, Mirrored(LOGIT)) and not scheme.method.kernel:
        first = overlap.logit
    elif overlap.ridge is not None and not scheme.uses_alpha:
        problem = weighting, overlap.z, groups.t, weights, overlap.logit, overlap.ridge
        first = climb_concave(*problem, groups.offset(name))
    else:
        first = climb(1, overlap.logit if near is None else near)
    if first is None and scheme.uses_alpha and alpha < dead_end:
        # One long climb can step over a shallow maximum and run off to infinity.
        first = climb(_SHORT_CLIMBS)
    if first is None:
        raise NoSolution(name, alpha, dead_end=reached[0])
    if not scheme.method.gmm:
        return Model(alpha, weighting, first, first)
    terms = overlap.z
    if groups.x_balance is not None:
        terms = np.hstack([groups.x, groups.x_balance[:, 1:]])
        terms = basis_of(terms, weights)
    balance = scheme.estimand.models[name](Balancing()), terms
    gmm = Gmm(overlap, groups.t, weights, weighting, balance, first)
    if gmm.df == 0:
        return Model(alpha, weighting, first, first)
    if (beta := gmm.fit(first, scheme.updated)) is None:
        raise NoSolution(name, alpha, in_gmm=True)
    return Model(alpha, weighting, beta, first, gmm)
