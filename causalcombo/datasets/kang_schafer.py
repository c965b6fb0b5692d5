"""Kang and Schafer's simulation design, as Katsumata (2020, section 4) uses it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from causalcombo.inputs import check_integer, choose
from causalcombo.inputs.arguments import MOST_SIMULATED


def simulate_kang_schafer(
    n: int = 1000, scenario: str = "a", *, clusters: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Simulate a confounded treatment whose effect is 10 for everyone.

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    scenario : {"a", "b", "c"}
        In (a) the frame holds the four normal covariates that drive treatment and outcome, so a
        linear logit is right. In (b) it holds only nonlinear transforms of them. (c) is (b) with
        the sign of the treatment's index reversed.
    clusters : int, optional
        Spread the rows evenly over this many clusters. Rows of a cluster then share 30% of the
        variance of each covariate, of the outcome's noise, and of the normal variable behind the
        treatment draw. Each row's own distribution stays the same.
    seed : int, default 0
        The random seed.

    Returns
    -------
    pandas.DataFrame
        ``x1`` to ``x4``, the treatment ``t``, the outcome ``y`` and, if asked for, ``cluster``.
        ``attrs["effect"]`` is the true effect. The mean untreated outcome is 210.

    Notes
    -----
    The fourth transform is ``(x2 + x4 + 20)**2``, as in Kang and Schafer. Katsumata's text prints
    ``x1`` for ``x2``, but his tables match this form.

    References
    ----------
    Kang and Schafer (2007), Statistical Science 22, 523-539.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_kang_schafer(200, "b", seed=1)
    >>> list(data.columns), data.attrs["effect"]
    (['x1', 'x2', 'x3', 'x4', 't', 'y'], 10.0)
    """
    from scipy.special import expit, ndtr

    n, scenario = check_integer("n", n, 1, MOST_SIMULATED), choose("scenario", scenario, "abc")
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    normals, extra = rng.standard_normal((6, n)), {}
    if clusters is not None:
        extra["cluster"] = np.arange(n) % check_integer("clusters", clusters, 1, MOST_SIMULATED)
        common = rng.standard_normal((6, clusters))[:, extra["cluster"]]
        normals = np.sqrt(0.7) * normals + np.sqrt(0.3) * common
    x1, x2, x3, x4, noise, latent = normals
    index = (x1 - 0.5 * x2 + 0.25 * x3 + 0.1 * x4) * (-1 if scenario == "c" else 1)
    t = (ndtr(latent) < expit(index)).astype(int)
    y = 210 + 10 * t + 27.4 * x1 + 13.7 * (x2 + x3 + x4) + noise
    if scenario != "a":
        x1, x2, x3, x4 = (
            np.exp(x1 / 2),
            x2 / (1 + np.exp(x1)) + 10,
            (x1 * x3 / 25 + 0.6) ** 3,
            (x2 + x4 + 20) ** 2,
        )
    frame = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "x4": x4, "t": t, "y": y, **extra})
    frame.attrs["effect"] = 10.0
    return frame
