"""Ratios of estimates: the delta method, and sets that hold however weak the denominator is."""

from __future__ import annotations

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inference.inference import Inference, critical_value


def ratio(values: Array, tops: Array, bottoms: Array) -> tuple[Array, Array]:
    """``tops @ values`` over ``bottoms @ values``, and the ratios' derivatives in `values`.

    Each matrix has a row for each ratio, or is one vector for all. What is returned suits
    `Inference.transform`.
    """
    below = bottoms @ values
    ratios = tops @ values / below
    return ratios, (tops - ratios[..., None] * bottoms) / below[..., None]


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
