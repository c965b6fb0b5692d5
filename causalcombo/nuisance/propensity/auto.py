"""What ``"auto"`` weights balance: the covariates, a kernel's features, and a learned index."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.engine.kernel import Kernel
from causalcombo.engine.linalg import Array, take_rows
from causalcombo.nuisance.outcome.thinning import thin
from causalcombo.nuisance.propensity.overlap import Overlap
from causalcombo.nuisance.propensity.penalty import Lines, climb_concave
from causalcombo.nuisance.propensity.scheme import Groups, Scheme

# With outcome models to take up any lines, the weights do best to spend themselves on curves.
_FEATURE_SHARE = 0.3
# Imbalance in a trial is chance, which the outcome models mend. Weights that chased it would
# unbalance the blocks, whose effects those models do not see.
_RANDOMISED = 1000.0
# In log odds. Where the trees find less spread than this, they have found nothing.
_FLAT = 0.1
# Every feature of more people than this would be most of a fit's time and memory.
_MANY_PEOPLE = 100_000
_SAMPLED, _BROADEST = 25_000, 3


def terms_to_balance(scheme: Scheme, groups: Groups) -> Overlap:
    """The terms with their ridge, which shrinks toward any `start` that the `groups` have."""
    assert scheme.penalty is not None
    group, t, weights = scheme.estimand.target.group, groups.t, groups.weights
    target = weights if group is None else weights * (t == group)
    penalty = scheme.penalty * (_RANDOMISED if groups.randomised else 1.0)
    lines = Lines.of(groups.x, weights, target, groups.people, penalty)
    if groups.x.shape[1] == 1:
        return lines.overlap(lines.z, _intercept(groups), lines.ridge())
    kernel = lines.kernel()
    if groups.people.behind(t) > _MANY_PEOPLE:
        kernel = _narrowed(kernel, scheme, groups, lines)
    return _terms(kernel, groups, lines)


def _intercept(groups: Groups) -> Array:
    odds = groups.weights @ groups.t / (groups.weights @ (1 - groups.t))
    return np.array([0.0 if groups.start else np.log(odds)])


def _terms(kernel: Kernel, groups: Groups, lines: Lines) -> Overlap:
    strength = lines.strength * _FEATURE_SHARE
    if groups.learned is None:
        z, ridge, added = lines.beside(kernel, strength)
    else:
        index = groups.learned.values
        spread = np.sqrt(lines.target @ (index - lines.target @ index) ** 2 + _FLAT**2)
        z, ridge, added = lines.beside(kernel, strength, index / spread)
        units = np.r_[np.ones(len(ridge) - 1), spread]
        centre, scale = added.centre * units, added.scale * units
        added = replace(added, centre=centre, scale=scale, more=[groups.learned.at])
    if groups.clusters is not None:
        ridge *= [_design_effect(column, groups) for column in z.T[-len(ridge) :]]
    # A logit's slopes can be far off, and the lines must be free enough to undo them.
    own = lines.ridge(_FEATURE_SHARE if groups.start else 1.0)
    return lines.overlap(z, _intercept(groups), np.r_[own, ridge], added)


def _design_effect(feature: Array, groups: Groups) -> float:
    """How far clusters raise the variance of the groups' difference in a feature."""
    assert groups.clusters is not None
    scores = groups.weights * (groups.t - np.average(groups.t, weights=groups.weights)) * feature
    scores -= groups.weights * (scores.sum() / groups.weights.sum())
    apart = groups.people.squares(scores)
    return max(float((np.bincount(groups.clusters, scores) ** 2).sum() / (apart or 1.0)), 1.0)


def _narrowed(kernel: Kernel, scheme: Scheme, groups: Groups, lines: Lines) -> Kernel:
    """The kernel's broadest features, and the mix of all that each model needs in a sample."""
    weights, people = np.zeros(len(groups.t)), 0.0
    for code in (0, 1):
        own = groups.weights * (groups.t == code)
        sample = thin(groups.x, own, groups.people, most=_SAMPLED)
        weights[sample.rows] = sample.weights * (own.sum() / sample.weights.sum())
        people += sample.people.behind(sample.rows)
    rows = np.flatnonzero(weights)
    few = replace(groups, clusters=None).reweighted(weights, np.arange(groups.x.shape[1]))
    target = (lines.target / groups.weights)[rows] * few.weights
    lines = replace(
        lines,
        z=take_rows(lines.z, rows),
        plain=take_rows(lines.plain, rows),
        target=target / target.sum(),
        strength=lines.strength * groups.people.behind(groups.t) / people,
    )
    terms, width = _terms(kernel, few, lines), kernel.rotation.shape[1]
    assert terms.ridge is not None
    directions, features = [np.eye(width)[:, -_BROADEST:]], lines.z.shape[1] + np.arange(width)
    for name in scheme.estimand.models:
        problem = scheme.weighting(name, 0.0), terms.z, few.t, few.weights, terms.logit
        if (beta := climb_concave(*problem, terms.ridge, few.offset(name))) is not None:
            # The ridge is even in the features' own scale, so any orthonormal mix of them keeps it.
            directions.append((beta * np.sqrt(terms.ridge))[features, None])
    return replace(kernel, rotation=kernel.rotation @ np.linalg.qr(np.hstack(directions))[0])
