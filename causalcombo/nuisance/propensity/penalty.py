"""The coordinates and the ridge of a penalised fit, which needs no overlap on every level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.index import Logit, Loss
from causalcombo.engine.kernel import Kernel, nystrom, target_whitening
from causalcombo.engine.linalg import Array, Whitening, cross, row_blocks, whiten
from causalcombo.engine.people import People
from causalcombo.errors import EstimationError
from causalcombo.nuisance.propensity.overlap import Overlap
from causalcombo.nuisance.propensity.terms import Added

# Beside a kernel the linear terms are all but free, so that a linear outcome leaves no bias.
_LINEAR_SHARE = 0.01
_MOST_STEPS = 500
# A longer multiple of the step can take every weight to zero, and the curvature with them.
_LONGEST = 4.0
# Newton's method converges quadratically, so a step that gains this little leaves no error.
_NO_GAIN = 1e-12


@dataclass(frozen=True)
class Lines:
    """The covariates as `z`, whitened in the `target`, which sums to 1; and `plain`, in all rows.

    The ridge's `strength` counts against the target's effective rows, so the weights' scale does
    not matter.
    """

    z: Array
    whitening: Whitening
    plain: Array
    to_plain: Whitening
    from_plain: Whitening
    target: Array
    strength: float

    @classmethod
    def of(cls, x: Array, weights: Array, target: Array, people: People, penalty: float) -> Lines:
        strength = penalty * target.sum() / weights.sum() / people.effective(target)
        target = target / target.sum()
        plain, first = whiten(x, weights)
        second = target_whitening(plain, target)
        rotation = np.column_stack([first.rotation[:, 0], first.rotation @ second.rotation])
        whitening = Whitening(np.r_[0.0, (target @ x)[1:]], rotation)
        return cls(whitening(x), whitening, plain, first, second, target, strength)

    def kernel(self) -> Kernel:
        return nystrom(self.plain, self.target, self.from_plain)

    def ridge(self, share: float = 1.0) -> Array:
        """That of the lines, at a `share` of its strength. The intercept is free."""
        return np.r_[0.0, np.full(self.z.shape[1] - 1, self.strength * share)]

    def beside(self, kernel: Kernel, strength: float, *more: Array) -> tuple[Array, Array, Added]:
        """`z` with the `kernel`'s features and any `more`; the ridge and the scale of those."""
        k, end = self.z.shape[1], self.z.shape[1] + kernel.rotation.shape[1]
        z = np.empty((len(self.z), end + len(more)), order="F")
        z[:, :k] = self.z
        for rows in row_blocks(len(z), k + len(kernel.centres) + len(more)):
            z[rows, k:end] = kernel(self.plain[rows])
        for column, values in zip(z.T[end:], more, strict=True):
            column[:] = values
        # The features are of very unequal size, and the solver's steps assume that none is.
        centres, sizes = np.empty((2, z.shape[1] - k))
        for j, column in enumerate(z.T[k:]):
            centres[j] = self.target @ column
            column -= centres[j]
            sizes[j] = self.target @ column**2 + strength
            column /= np.sqrt(sizes[j])
        return z, strength / sizes, Added(self.to_plain, kernel, centres, np.sqrt(sizes))

    def overlap(self, z: Array, start: Array, ridge: Array, added: Added | None = None) -> Overlap:
        """A model on `z`, which exists on every row. It `start`s with no weight on features."""
        every = np.ones(self.z.shape[1], bool), np.ones(len(z), bool)
        start = np.r_[start, np.zeros(z.shape[1] - len(start))]
        return Overlap(z, self.whitening, *every, 0.0, start, ridge, added)


def penalised(
    x: Array,
    t: Array,
    weights: Array,
    people: People,
    group: int | None,
    penalty: float,
    kernel: bool,
) -> Overlap:
    """Whiten `x` in the target `group` (None for everyone), and add any kernel features."""
    target = weights if group is None else weights * (t == group)
    lines = Lines.of(x, weights, target, people, penalty)
    z, ridge = lines.z, lines.ridge(_LINEAR_SHARE if kernel else 1.0)
    start = np.r_[np.log(weights @ t / (weights @ (1 - t))), np.zeros(z.shape[1] - 1)]
    if (logit := climb_concave(Logit(), z, t, weights, start, ridge)) is None:
        raise EstimationError("The penalised logit did not converge. Use a larger penalty.")
    if not kernel:
        return lines.overlap(z, logit, ridge)
    z, theirs, added = lines.beside(lines.kernel(), lines.strength)
    return lines.overlap(z, logit, np.r_[ridge, theirs], added)


def climb_concave(
    loss: Loss,
    z: Array,
    t: Array,
    weights: Array,
    start: Array,
    ridge: Array,
    offset: Array | float = 0.0,
) -> Array | None:
    """The one maximum of a concave loss with a ridge, by Newton steps with a line search.

    What cannot be balanced has a huge coefficient, which a trust region takes long to reach.
    """
    share, beta = weights / weights.sum(), start
    information, length = np.empty(0), 0.0
    for _ in range(_MOST_STEPS):
        index = z @ beta + offset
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
