"""The coordinates and the ridge of a penalised fit, which needs no overlap on every level."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.counts import effective_size
from causalcombo.engine.index import Logit, Loss
from causalcombo.engine.linalg import Array, Whitening, cross, row_blocks, whiten
from causalcombo.errors import EstimationError
from causalcombo.nuisance.propensity.kernel import nystrom, target_whitening
from causalcombo.nuisance.propensity.overlap import Overlap

# Beside a kernel the linear terms are all but free, so that a linear outcome leaves no bias.
_LINEAR_SHARE = 0.01
# In log odds. Where the trees find less spread than this, they have found nothing.
_FLAT = 0.1
# With outcome models to take up any lines, the weights do best to spend themselves on curves.
_FEATURE_SHARE = 0.3
_MOST_STEPS = 500
# A longer multiple of the step can take every weight to zero, and the curvature with them.
_LONGEST = 4.0
# Newton's method converges quadratically, so a step that gains this little leaves no error.
_NO_GAIN = 1e-12


def penalised(
    x: Array,
    t: Array,
    weights: Array,
    counts: Array | None,
    group: int | None,
    penalty: float,
    kernel: bool,
    learned: Array | None = None,
) -> Overlap:
    """Whiten `x` in the target `group` (None for everyone), and add any kernel features.

    A `learned` index is one more of those. The linear terms then have their whole penalty.
    The ridge counts against the target's effective rows, so the weights' scale does not matter.
    """
    target = weights if group is None else weights * (t == group)
    strength = penalty * target.sum() / weights.sum() / effective_size(target, counts)
    target = target / target.sum()
    plain, first = whiten(x, weights)
    second = target_whitening(plain, target)
    rotation = np.column_stack([first.rotation[:, 0], first.rotation @ second.rotation])
    whitening = Whitening(np.r_[0.0, (target @ x)[1:]], rotation)
    z, k = whitening(x), x.shape[1]
    ridge = np.r_[
        0.0, np.full(k - 1, strength * (_LINEAR_SHARE if kernel and learned is None else 1.0))
    ]
    start = np.r_[np.log(weights @ t / (weights @ (1 - t))), np.zeros(k - 1)]
    if (logit := climb_concave(Logit(), z, t, weights, start, ridge)) is None:
        raise EstimationError("The penalised logit did not converge. Use a larger penalty.")
    if kernel:
        features, linear = nystrom(plain, target, second), z
        end = k + len(features.centres)
        z = np.empty((len(t), end + (learned is not None)), order="F")
        z[:, :k] = linear
        for rows in row_blocks(*z.shape):
            z[rows, k:end] = features(plain[rows])
        if learned is not None:
            z[:, end] = learned / _spread(learned, target)
        # The features are of very unequal size, and the solver's steps assume that none is.
        sizes = np.empty(z.shape[1] - k)
        strength *= 1.0 if learned is None else _FEATURE_SHARE
        for j, column in enumerate(z.T[k:]):
            column -= target @ column
            sizes[j] = target @ column**2 + strength
            column /= np.sqrt(sizes[j])
        ridge, logit = np.r_[ridge, strength / sizes], np.r_[logit, np.zeros(len(sizes))]
    return Overlap(z, whitening, np.ones(k, bool), np.ones(len(t), bool), 0.0, logit, ridge)


def _spread(index: Array, target: Array) -> float:
    """The standard deviation in the target, but not so small that a flat index is blown up."""
    return float(np.sqrt(target @ (index - target @ index) ** 2 + _FLAT**2))


def climb_concave(
    loss: Loss, z: Array, t: Array, weights: Array, start: Array, ridge: Array
) -> Array | None:
    """The one maximum of a concave loss with a ridge, by Newton steps with a line search.

    What cannot be balanced has a huge coefficient, which a trust region takes long to reach.
    """
    share, beta = weights / weights.sum(), start
    information, length = np.empty(0), 0.0
    for _ in range(_MOST_STEPS):
        index = z @ beta
        score, curvature = loss.derivatives(index, t)
        gradient = (share * score) @ z - ridge * beta
        try:
            # After a whole step the last curvature is good enough to finish with, and is free.
            if (
                length == 1
                and gradient @ (step := np.linalg.solve(information, gradient)) < _NO_GAIN
            ):
                return beta + step
            information = np.diag(ridge) - cross(z, share * curvature, z)
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            return None
        if (gain := gradient @ step) < _NO_GAIN:
            return beta + step if gain > -_NO_GAIN else None
        change, low, length, high = z @ step, 0.0, 1.0, np.inf
        for _ in range(_MOST_STEPS):
            slope = (share * loss.derivatives(index + length * change, t)[0]) @ change
            slope -= (ridge * (beta + length * step)) @ step
            if abs(slope) < gain / 20 or (slope > 0 and length >= _LONGEST):
                break
            low, high = (length, high) if slope > 0 else (low, length)
            length = min(2 * length, (low + high) / 2)
        beta = beta + length * step
    return None
