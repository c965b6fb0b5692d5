"""Fits that maximise ``sum w * loss(x @ beta, t)``, one at a time or in batches of weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import (
    MAX_CONDITION,
    Array,
    Gram,
    cross,
    independent_columns,
    positive_definite,
    solve_batch,
)
from causalcombo.engine.optimize import STEP_TOLERANCE, maximise
from causalcombo.errors import EstimationError

# Added to the Hessian, in proportion, and never to the objective, so it moves no optimum. It holds
# a coefficient at its starting value when a draw has lost every row that informs it.
DAMPING = 1e-8

_WIDE, _MOST_SECANTS = 50, 25

#: Gives the gradient and the information of some draws of a batch, from their coefficients (a row
#: for each, or one vector for all) and their places in the batch.
Sums: TypeAlias = Callable[[Array, Array | slice], tuple[Array, Array]]


class Loss:
    """A row's objective as a function of its linear index; `t` broadcasts over a batch."""

    def value(self, index: Array, t: Array) -> Array:
        """The objective, to be maximised."""
        raise NotImplementedError

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        """Its first and second derivatives in the index."""
        raise NotImplementedError

    def summed(self, gram: Gram, t: Array, weights: Array) -> Sums:
        """Add those up under each row of `weights`. A loss may know a shorter way."""

        def sums(beta: Array, draws: Array | slice) -> tuple[Array, Array]:
            score, curvature = self.derivatives(beta @ gram.x.T, t)
            own = weights[draws]
            return times(score, own) @ gram.x, -gram(times(curvature, own))

        return sums


def times(values: Array, weights: Array) -> Array:
    """``values * weights``, which overwrites `values` if it has a row for each draw."""
    return np.multiply(values, weights, out=values if values.ndim > 1 else None)


def bounded_exp(index: Array) -> Array:
    """Overwrite `index` with its exponential, kept far from overflow and from zero."""
    return np.exp(index.clip(-300.0, 300.0, out=index), out=index)


def logistic(index: Array) -> tuple[Array, Array]:
    """Give p and 1 - p, each to full relative precision."""
    odds = np.clip(index, -300.0, 300.0)
    complement = 1.0 + np.exp(odds, out=odds)
    np.divide(1.0, complement, out=complement)
    odds *= complement
    return odds, complement


def softplus(index: Array) -> Array:
    """``log(1 + exp(index))``, which is ``-log(1 - p)``."""
    return np.maximum(index, 0.0) + np.log1p(np.exp(-np.abs(index)))


class Logit(Loss):
    """The binomial log-likelihood."""

    def value(self, index: Array, t: Array) -> Array:
        return t * index - softplus(index)

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        p, complement = logistic(index)
        complement *= -p
        return t - p, complement


class _GivenUp(Exception):
    """Ends a climb from within its objective."""


def fit_index(
    loss: Loss,
    x: Array,
    t: Array,
    weights: Array,
    start: Array,
    ridge: Array | None = None,
    hopeless: Callable[[Array], bool] | None = None,
) -> Array | None:
    """Fit one model carefully on whitened `x`; give None when it has no finite maximum.

    `ridge` takes ``sum(ridge * beta**2) / 2`` off the weighted mean of the loss. The climb is given
    up at an index that is `hopeless`.
    """
    share = weights / weights.sum()

    def objective(beta: Array) -> tuple[float, Array, Array]:
        index = x @ beta
        if hopeless is not None and hopeless(index):
            raise _GivenUp
        score, curvature = loss.derivatives(index, t)
        return share @ loss.value(index, t), (share * score) @ x, cross(x, share * curvature, x)

    try:
        return maximise(objective, start, ridge=0.0 if ridge is None else ridge)
    except _GivenUp:
        return None


def fit_index_batch(
    loss: Loss,
    gram: Gram,
    t: Array,
    weights: Array,
    start: Array,
    *,
    tolerance: float = STEP_TOLERANCE,
    max_steps: int = 40,
    separation: bool = False,
    ridge: Array | None = None,
) -> tuple[Array, Array]:
    """Fit ``gram.x`` under each row of `weights` by damped Newton steps from one `start`.

    Returns the coefficients, shape (batch, k), and which rows reached a strict local maximum.
    The rest are stragglers for the careful solver, and hold their last iterate.

    With `separation` the coefficients may run off or be undetermined, as long as the fitted values
    have a limit. `tolerance` then bounds the gain that a step promises for each unit of weight.
    `ridge` is as in `fit_index`.
    """
    mass = weights.sum(axis=1)
    beta = np.tile(start, (len(weights), 1))
    converged = np.zeros(len(weights), dtype=bool)
    active = np.arange(len(weights))
    radius = np.full(len(weights), 2.0)
    with np.errstate(all="ignore"):
        sums = loss.summed(gram, t, weights)
        if len(start) > _WIDE and len(weights) > 1 and ridge is None and not separation:
            beta = _secant_steps(loss, gram, t, weights, start)
            gradient, information = sums(beta, slice(None))
        else:
            gradient, information = sums(start, slice(None))
        if ridge is not None:
            gradient -= mass[:, None] * ridge * start
            information += mass[:, None, None] * np.diag(ridge)
        for _ in range(max_steps):
            if separation:
                # Under complete separation all curvature vanishes, and so must the damping.
                damping = DAMPING * (information[:, :1, :1] + DAMPING * mass[active, None, None])
                step, concave = _damped_steps(information + damping * np.eye(len(start)), gradient)
            else:
                step, concave = _ascent_steps(information, gradient)
            length = np.sqrt(np.einsum("bk,bk->b", step, step))
            left = np.einsum("bk,bk->b", gradient, step) / mass[active] if separation else length
            done = concave & (left < tolerance)
            beta[active[done]] += step[done]
            converged[active[done]] = True
            going = ~done & np.isfinite(length)
            if not going.any():
                break
            if not going.all():
                active, radius, step, length, gradient, information = (
                    part[going] for part in (active, radius, step, length, gradient, information)
                )
            step *= np.minimum(1.0, radius / length)[:, None]
            length = np.minimum(length, radius)
            draws = active if len(active) < len(beta) else slice(None)
            trial, bend = sums(beta[draws] + step, draws)
            if ridge is not None:
                trial -= mass[active, None] * ridge * (beta[active] + step)
                bend += mass[active, None, None] * np.diag(ridge)
            # The trapezoid rule on the two slopes estimates the gain without the objective.
            gained = np.einsum("bk,bk->b", gradient + trial, step) > 0
            moved = slice(None) if gained.all() else gained
            beta[active[moved]] += step[moved]
            gradient[moved], information[moved] = trial[moved], bend[moved]
            radius = np.where(gained, np.maximum(radius, 2 * length), length / 3)
    return beta, converged


def _secant_steps(loss: Loss, gram: Gram, t: Array, weights: Array, start: Array) -> Array:
    """Bring the draws to their solutions by Broyden's method, from one matrix for all.

    On many columns a draw's own information is most of the cost, and Newton's method then needs it
    just once. A draw that does not close in stays at the `start`.
    """
    x, found = gram.x, np.tile(start, (len(weights), 1))
    score, curvature = loss.derivatives(x @ start, t)
    if not positive_definite(shared := -gram((weights.mean(axis=0) * curvature)[None]))[0]:
        return found
    inverse = np.linalg.inv(shared[0])
    steps: list[Array] = []
    beta, lost = found.copy(), np.zeros(len(found), dtype=bool)
    for _ in range(_MOST_SECANTS):
        step = (score * weights) @ x @ inverse
        # The inverse's updates are applied from the earlier steps alone (Kelley 1995).
        for earlier, later in pairwise(steps):
            step += later * _along(step, earlier)
        if steps:
            step /= 1 - _along(step, steps[-1])
        length = np.linalg.norm(step, axis=1)
        lost |= ~(length < 1.0)
        step[lost] = 0.0
        beta += step
        if not (~lost & (length > STEP_TOLERANCE / 10)).any():
            break
        steps.append(step)
        score = loss.derivatives(beta @ x.T, t)[0]
    return np.where((lost | (length > 1e-4))[:, None], found, beta)


def _along(step: Array, other: Array) -> Array:
    """Each draw's `step` in the direction of its `other`, as a multiple of that."""
    return np.asarray(((step * other).sum(1) / ((other**2).sum(1) + 1e-300))[:, None])


def _damped_steps(information: Array, gradient: Array) -> tuple[Array, Array]:
    """Newton steps where damping has made the matrices definite, which then needs no check."""
    try:
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return _ascent_steps(information, gradient)
    return step, np.isfinite(step.sum(axis=1))


def _ascent_steps(information: Array, gradient: Array) -> tuple[Array, Array]:
    """Newton steps, turned uphill where the objective is not concave; NaN where it is flat."""
    step = solve_batch(information, gradient)
    concave = ~np.isnan(step[:, 0])
    if concave.all():
        return step, concave
    bent = np.flatnonzero(~concave & np.isfinite(information).all(axis=(1, 2)))
    if len(bent):
        values, vectors = np.linalg.eigh(information[bent])
        size = np.abs(values)
        uphill = np.einsum("bjk,bk->bj", vectors, (gradient[bent, None] @ vectors)[:, 0] / size)
        uphill[size.min(axis=1) <= size.max(axis=1) / MAX_CONDITION] = np.nan
        step[bent] = uphill
    return step, concave


@dataclass(frozen=True)
class LogitFit:
    """A logit's coefficients, and the rows whose `t` the covariates predict perfectly.

    When any row is `separated` no maximum exists. `beta` is then a point far along the path to
    infinity, and the model should be fitted again on the other rows.
    """

    beta: Array
    separated: Array


def fit_logit(x: Array, t: Array, weights: Array) -> LogitFit:
    """Fit a logit on whitened `x` (intercept first, positive weights), detecting separation."""
    start = np.zeros(x.shape[1])
    treated, untreated = weights @ t, weights @ (1.0 - t)
    if treated == 0 or untreated == 0:
        start[0] = 40.0 if treated else -40.0
        return LogitFit(start, np.ones(len(t), dtype=bool))
    start[0] = np.log(treated / untreated)
    betas, converged = fit_index_batch(Logit(), Gram(x), t, weights[None], start, max_steps=80)
    if converged[0]:
        return LogitFit(betas[0], np.zeros(len(t), dtype=bool))
    separated = separated_rows(x, t, betas[0])
    if separated.any():
        return LogitFit(betas[0], separated)
    beta = fit_index(Logit(), x, t, weights, start)
    if beta is None:
        raise EstimationError(
            "The logit has no maximum that can be computed. Look for extreme covariate values "
            "or sampling weights, or use fewer terms."
        )
    return LogitFit(beta, separated)


def separated_rows(x: Array, t: Array, beta: Array) -> Array:
    """Among rows fitted with near certainty, find those that the other rows do not pin down."""
    certain = (2 * t - 1) * (x @ beta) > 9.0
    if certain.all() or not certain.any():
        return certain
    rest = x[~certain]
    kept = independent_columns(rest)
    if kept.all():
        return np.zeros_like(certain)
    relation = np.linalg.lstsq(rest[:, kept], rest[:, ~kept], rcond=None)[0]
    return certain & (np.abs(x[:, ~kept] - x[:, kept] @ relation).max(axis=1) > 1e-5)
