"""Ratios of estimates: the delta method, and sets that hold however weak the denominator is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inference.fieller import Fieller
from causalcombo.inference.inference import Inference, critical_value

#: A first-stage F below this is weak (Staiger and Stock 1997).
WEAK_F = 10.0
#: A difference in uptake that is smaller than this is rounding error.
NO_UPTAKE = 1e-9


def ratio(values: Array, tops: Array, bottoms: Array) -> tuple[Array, Array]:
    """``tops @ values`` over ``bottoms @ values``, and the ratios' derivatives in `values`.

    Each matrix has a row for each ratio, or is one vector for all. What is returned suits
    `Inference.transform`.
    """
    below = bottoms @ values
    ratios = tops @ values / below
    return ratios, (tops - ratios[..., None] * bottoms) / below[..., None]


def by_anderson_rubin(found: Inference, terms: Inference, scale: float = 1.0) -> Inference:
    """Give the first estimate the test and interval of `anderson_rubin`, stretched to hold it.

    The estimate need not be the ratio of the `terms`, and it keeps its own standard error.
    """
    (top, bottom), df = terms.estimates[:2], np.array(found.each_df)
    slopes = np.array([[scale, -scale * top / bottom], [0.0, 1.0]]) / bottom
    cov, df[0] = slopes @ terms.cov[:2, :2] @ slopes.T, terms.each_df[0]
    first = Fieller(scale * top / bottom - found.estimates[:1], np.array([bottom]), cov[None])
    return replace(found, df=df, fieller=Fieller.joined([first, Fieller.absent(len(df) - 1)]))


def over_last(found: Inference) -> Inference:
    """All estimates but the last, their common denominator, with tests that allow for it."""
    bottom, (*shared, below) = found.estimates[-1], found.cov[-1]
    parts = np.diag(found.cov)[:-1], np.array(shared) / bottom, below / bottom**2
    return replace(found.select(slice(-1)), fieller=Fieller.of(np.zeros(1), bottom, *parts))


def over_own(found: Inference, divisors: Array, terms: Inference, leaning: Array) -> Inference:
    """Estimates that each have one of the `divisors`, with tests that allow for it.

    The `terms` are linear: each estimate's error, and then each divisor over its own value. An
    estimate that is `leaning` on another takes that share of its weakness, if it has less itself.
    """
    k = len(divisors)
    own, below = np.split(np.diag(terms.cov), 2)
    below = np.maximum(below, (leaning * below.clip(max=1.0)).max(axis=1))
    parts = own, np.diag(terms.cov[:k, k:]), below
    return replace(found, fieller=Fieller.of(np.zeros(1), divisors, *parts))


def quotients(
    found: Inference, terms: Inference, slopes: Array, bottoms: Array, by_term: Array
) -> Inference:
    """Carry the tests of `terms` that came from `over_last` on to `found`, quotients of them.

    Those have the derivatives `slopes`, and denominators `bottoms` with the derivatives `by_term`.
    Multiplied by the terms' own denominator, both sides of a quotient are about normal.
    """
    if (fieller := terms.fieller) is None:
        return found
    relative, shared = by_term / bottoms[:, None], fieller.cov[:, 0, 1]
    with_terms = relative @ terms.cov + shared
    below = ((with_terms + shared) * relative).sum(axis=1) + fieller.cov[0, 1, 1]
    parts = found.se**2, (with_terms * slopes).sum(axis=1), below
    return replace(found, fieller=Fieller.of(np.zeros(1), fieller.divisors[0] * bottoms, *parts))


def anderson_rubin(terms: Inference, alpha: float, scale: float = 1.0) -> pd.DataFrame:
    """The pieces of the set of `scale` times the ratio of the first two `terms`.

    It holds each t for which ``numerator - t * denominator`` is not significant (Fieller).
    """
    (top, bottom), df = terms.estimates[:2], terms.each_df[0]
    bound = critical_value(alpha, df) ** 2 * terms.cov
    # The set is where a t^2 - 2 b t + c <= 0. It holds the ratio itself, so is never empty.
    a, b, c = bottom**2 - bound[1, 1], top * bottom - bound[0, 1], top**2 - bound[0, 0]
    discriminant = b * b - a * c
    if a <= 0 and discriminant <= 0:
        pieces = [(-np.inf, np.inf)]
    elif a == 0:
        edge = float(scale * c / (2 * b))
        pieces = [(edge, np.inf) if b > 0 else (-np.inf, edge)]
    else:
        root = np.sqrt(max(discriminant, 0.0))
        low, high = sorted(float(scale * (b + sign * root) / a) for sign in (-1, 1))
        pieces = [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]
    return pd.DataFrame(pieces, columns=["lower", "upper"])
