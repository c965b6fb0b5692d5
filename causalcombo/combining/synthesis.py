"""Combine estimates of one quantity so as to minimise estimated mean squared error.

Nothing here knows about noncompliance. The anchor, the estimate presumed unbiased, is the
paper's theta_0 (Agniel, Han and Cefalu, sections 3 and 4).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.simplex import simplex_weights
from causalcombo.inputs import check_number

# A variance below this multiple of the anchor's is rounding error.
NEGLIGIBLE = 1e-10

INTERVALS = ("auto", "widened")
# The rules for the standard error that those options lead to.
PLUG_IN = "plug-in"
ANCHOR = "anchor"
WIDENED = "widened"


@dataclass(frozen=True)
class Synthesis:
    """A combined estimate, and the part each candidate played in it."""

    effect: float
    se: float
    weights: Array
    bias: Array
    duplicate_of: dict[int, int]
    error_rule: str
    max_risk: float | None = None
    limited: bool = False


def read_max_risk(max_risk: Any) -> float | None:
    """Check that argument."""
    return None if max_risk is None else check_number("max_risk", max_risk, 1.0)


def longest_move(max_risk: float) -> float:
    """How many of its standard errors the estimate may lie from the anchor.

    By Stein's identity a move ``s`` adds ``E[s^2 - 2 s']`` to the risk, where ``s'`` is its slope
    against the anchor's error. The move fades like ``1 / t`` in the standardised distance ``t``,
    so ``-s'`` is at most ``s^2``, and a move cut off at ``c`` adds at most ``3 c^2``.
    """
    return float(np.sqrt((max_risk - 1) / 3))


def raw_bias(estimates: Array, cov: Array, anchor: int) -> Array:
    """Each candidate's distance from the anchor."""
    return estimates - float(estimates[anchor])


def shrunk_bias(estimates: Array, cov: Array, anchor: int) -> Array:
    """Distances from the anchor, pulled toward zero the more they look like noise."""
    distance = raw_bias(estimates, cov, anchor)
    spread = np.maximum(np.diag(cov_of_distances(cov, anchor)), 0.0) + distance**2
    return distance * distance**2 / np.where(spread > 0, spread, 1.0)


BIAS_RULES: dict[str, Callable[[Array, Array, int], Array]] = {
    "raw": raw_bias,
    "shrunk": shrunk_bias,
    # The same rule, applied to one half of the sample and used on the other.
    "split": raw_bias,
}


def synthesize(
    estimates: Array,
    cov: Array,
    anchor: int,
    bias: str,
    interval: str,
    halves: Array | None = None,
    *,
    max_risk: float | None = None,
    barred: Collection[int] = (),
) -> Synthesis:
    """Weight the candidates (eq. 15) and give the result a standard error.

    ``halves`` has shape (splits, 2, candidates) and holds the estimates from both halves of
    each sample split; ``bias="split"`` needs it. The candidates at `barred` get no weight.
    """
    # In units of the anchor's error, every tolerance below is free of the outcome's units.
    origin, unit = float(estimates[anchor]), float(np.sqrt(cov[anchor, anchor]))
    distance, cov = (estimates - origin) / unit, cov / unit / unit
    others = [j for j in range(len(distance)) if j != anchor and j not in barred]
    duplicate_of = _find_duplicates(distance, cov, anchor, others)
    kept = [anchor, *(j for j in others if j not in duplicate_of)]
    kept_cov = cov[np.ix_(kept, kept)]
    root = _square_root(kept_cov)
    rule = BIAS_RULES[bias]

    def weigh(values: Array) -> Array:
        return simplex_weights(root, rule(values, kept_cov, 0))

    weights = np.zeros(len(distance))
    if halves is None:
        weights[kept] = weigh(distance[kept])
        shift = float(weights @ distance)
    else:
        halves = (halves[..., kept] - origin) / unit
        crossed = np.array([[weigh(second), weigh(first)] for first, second in halves])
        weights[kept] = crossed.mean(axis=(0, 1))
        shift = float((crossed * halves).sum(axis=2).mean()) if len(kept) > 1 else 0.0

    reach = np.inf if max_risk is None else longest_move(max_risk)
    if limited := abs(shift) > reach:
        weights *= reach / abs(shift)
        weights[anchor] += 1 - reach / abs(shift)
        shift = float(np.copysign(reach, shift))

    # Eq. 17 is derived for raw differences and a free move; its interval is too short otherwise.
    plug_in = bias == "raw" and interval == "auto" and max_risk is None
    variance, error_rule = _variance(distance[kept], kept_cov, shift, plug_in)
    return Synthesis(
        effect=origin + unit * shift,
        se=unit * float(np.sqrt(variance)),
        weights=weights,
        bias=unit * rule(distance, cov, anchor),
        duplicate_of=duplicate_of,
        error_rule=error_rule,
        max_risk=max_risk,
        limited=limited,
    )


def plug_in_mse(gain: float, pull: float, distance: float, rank: int) -> float:
    """Eq. 17 in closed form, as a multiple of the anchor's variance.

    With ``P``, ``T`` and ``d`` as in the paper, ``gain`` is ``P'T+P``, ``pull`` is ``P'T+d`` and
    ``distance`` is ``d'T+d``. The expectations that the paper simulates are integrals of the
    Laplace transform of a noncentral chi-square.
    """
    # In log t the integrands are smooth and vanish at both ends, where the trapezoid rule
    # converges geometrically. Their mass sits near t = 1 / (1 + rank + distance).
    step = 0.2
    t = np.exp(np.arange(-36.0 - np.log1p(rank + distance), 4.0, step))
    laplace = np.exp(-t - distance * t / (1 + 2 * t) - (rank / 2 + 1) * np.log1p(2 * t))
    mass = laplace * t * step
    return float(1.0 - gain * (mass @ (2 - t)) + 5 * pull**2 * (mass @ (t / (1 + 2 * t))))


def _variance(distance: Array, cov: Array, shift: float, plug_in: bool) -> tuple[float, str]:
    """The squared standard error and the name of its rule; the anchor is first, of variance 1."""
    widened = 1.0 + shift**2, WIDENED
    if len(distance) == 1:
        return 1.0, ANCHOR
    if not plug_in:
        return widened
    values, vectors = np.linalg.eigh(cov_of_distances(cov, 0)[1:, 1:])
    varies = values > max(NEGLIGIBLE, 1e-14 * values[-1])
    rotated = vectors.T @ distance[1:]
    if np.abs(rotated[~varies]).max(initial=0.0) > 1e-3:
        # The candidates differ in a direction with no variance, which eq. 17 does not allow for.
        return widened
    if varies.sum() < 2:
        return 1.0, ANCHOR
    scale = np.sqrt(values[varies])
    d = rotated[varies] / scale
    p = (vectors.T @ (1.0 - cov[0, 1:]))[varies] / scale
    return plug_in_mse(min(p @ p, 1.0), p @ d, d @ d, len(d)), PLUG_IN


def cov_of_distances(cov: Array, anchor: int) -> Array:
    """The paper's T, with a row and a column of zeros for the anchor itself."""
    return cov - cov[anchor][:, None] - cov[anchor] + cov[anchor, anchor]


def _find_duplicates(distance: Array, cov: Array, anchor: int, others: list[int]) -> dict[int, int]:
    """Map each of the `others` that merely repeats another to the one that is kept."""
    variance = np.diag(cov)
    gap = variance[:, None] + variance - 2 * cov + (distance[:, None] - distance) ** 2
    same = gap <= NEGLIGIBLE * np.maximum(variance[:, None], variance)
    kept, duplicate_of = [anchor], {}
    for candidate in others:
        if twins := [other for other in kept if same[candidate, other]]:
            duplicate_of[candidate] = twins[0]
        else:
            kept.append(candidate)
    return duplicate_of


def _square_root(cov: Array) -> Array:
    """A matrix with ``root'root = cov``, accurate even when the variances differ hugely."""
    sd = np.sqrt(np.diag(cov))
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / safe[:, None] / safe)
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * sd
