"""A panel in which units take up a treatment at different times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from causalcombo.inputs import check_integer
from causalcombo.inputs.arguments import MOST_SIMULATED

_YEARS = np.arange(2001, 2007)


def simulate_adoption(n: int = 500, *, seed: int = 0) -> pd.DataFrame:
    """Simulate six years of a panel whose trends are parallel only given a covariate.

    Units with a high ``x`` are likelier to adopt, in 2003 or 2005, and would have grown faster
    anyway. The effect grows with time, and is larger for the early cohort.

    Parameters
    ----------
    n : int, default 500
        The number of units.
    seed : int, default 0
        The random seed.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``year``, ``first_year`` (0 for never), ``treated``, ``x``, the outcome ``y``, and
        the true ``effect`` in each row.

    Examples
    --------
    >>> import causalcombo as cc
    >>> cc.datasets.simulate_adoption(100).shape
    (600, 7)
    """
    n = check_integer("n", n, 1, MOST_SIMULATED // len(_YEARS))
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    x, level = rng.uniform(-2, 2, (2, n, 1))
    first = rng.choice([2003, 2005], (n, 1)) * (rng.random((n, 1)) < 0.5 + 0.2 * np.tanh(1.5 * x))
    treated = (first > 0) & (first <= _YEARS)
    effect = treated * (1 + _YEARS - first) * np.where(first == 2003, 0.5, 0.25)
    trend = (_YEARS - 2001) * (0.2 + 0.2 * x + 0.05 * x**2)
    y = level + x + trend + effect + 0.5 * rng.standard_normal(effect.shape)
    columns = np.arange(n)[:, None], _YEARS, first, 1 * treated, x, y, effect
    names = "id", "year", "first_year", "treated", "x", "y", "effect"
    flat = (column.ravel() for column in np.broadcast_arrays(*columns))
    return pd.DataFrame(dict(zip(names, flat, strict=True)))
