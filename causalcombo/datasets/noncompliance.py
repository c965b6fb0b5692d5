"""Simulated trials with noncompliance, after section 5 of Agniel, Han and Cefalu."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import MOST_SIMULATED, check_integer

# With clusters, the share of the outcome's noise variance that a cluster has in common, and the
# standard deviation of its shift in the log odds of complying.
_SHARED_NOISE = 0.2
_SHARED_UPTAKE = 0.5


@dataclass(frozen=True)
class _People:
    """Who complies, who always takes the treatment, and the mean outcome without it."""

    complier: NDArray[np.bool_]
    always_taker: NDArray[np.bool_]
    baseline: Array


def _ding_lu(x: Array, violation: float, shift: Array, rng: np.random.Generator) -> _People:
    hidden = rng.integers(0, 2, len(x))
    log_odds = shift + x @ [0.5, 0.5, 1.0, 1.0] + violation * hidden
    complier = rng.random(len(x)) < expit(log_odds)
    return _People(complier, np.zeros_like(complier), x.sum(axis=1) + hidden + 2.0)


def _stuart_jo(x: Array, violation: float, shift: Array, rng: np.random.Generator) -> _People:
    complier = rng.random(len(x)) < expit(shift + 0.41 + 2.0 * x[:, 0])
    return _People(complier, np.zeros_like(complier), x[:, 0] + violation * complier)


def _two_sided(x: Array, violation: float, shift: Array, rng: np.random.Generator) -> _People:
    hidden = rng.integers(0, 2, len(x))
    unseen = violation * (hidden - 0.5)
    complier = rng.random(len(x)) < expit(shift + 0.3 + x @ [0.5, 0.5, 1.0, 1.0] + unseen)
    eager = rng.random(len(x)) < expit(-0.5 + x @ [0.5, -0.5, 0.0, 0.0] + unseen)
    return _People(complier, eager & ~complier, x.sum(axis=1) + hidden + 2.0)


_Mechanism = Callable[[Array, float, Array, np.random.Generator], _People]
_MECHANISMS: dict[str, tuple[int, _Mechanism]] = {
    "ding-lu": (4, _ding_lu),
    "stuart-jo": (1, _stuart_jo),
    "two-sided": (4, _two_sided),
}


def simulate_noncompliance(
    n: int = 1000,
    mechanism: str = "ding-lu",
    *,
    violation: float = 0.0,
    effect: float = 1.0,
    uptake_shift: float = 0.0,
    confounding: float = 0.0,
    clusters: int | None = None,
    seed: int | np.random.Generator = 0,
) -> pd.DataFrame:
    """Simulate a trial in which not everyone takes the treatment assigned to them.

    Parameters
    ----------
    n : int
        Number of rows.
    mechanism : {"ding-lu", "stuart-jo", "two-sided"}
        ``"ding-lu"`` is the paper's first mechanism (eqs. 21 and 22): four covariates, and a
        fifth that moves the outcome but is left out of the frame. ``"stuart-jo"`` is its second
        (eq. 23) with the settings of its Figure 2: one covariate. ``"two-sided"`` is like the
        first, with about 55% compliers and 17% always-takers.
    violation : float
        How far compliers differ from the others given the covariates, which biases every
        estimator but ``iv``, ``ivs`` and ``tsls``. It is the paper's eta (-2 to 2) in the first
        mechanism and its alpha_c (0 to 0.5) in the second.
    effect : float
        The effect of the treatment on everyone who takes it.
    uptake_shift : float
        Added to the log odds of being a complier.
    confounding : float
        The log odds of assignment are ``confounding * x1``; 0 is a fair coin.
    clusters : int, optional
        Assign this many equal clusters in place of single rows. A cluster shares ``x1``, a fifth
        of the outcome's noise variance and a shift in compliance.
    seed : int or numpy.random.Generator
        The same seed gives the same frame.

    Returns
    -------
    pandas.DataFrame
        The outcome ``y``, the treatment taken ``d``, the assignment ``z``, covariates ``x1``,
        ``x2``, ... and, with ``clusters``, ``cluster``. ``attrs["effect"]`` is the true complier
        average causal effect.

    Examples
    --------
    >>> import causalcombo as cc
    >>> trial = cc.datasets.simulate_noncompliance(500, violation=1.0)
    >>> list(trial.columns), trial.attrs["effect"]
    (['y', 'd', 'z', 'x1', 'x2', 'x3', 'x4'], 1.0)
    """
    if mechanism not in _MECHANISMS:
        raise DataError(f"mechanism must be one of {list(_MECHANISMS)}, not {mechanism!r}.")
    check_integer("n", n, 1, MOST_SIMULATED)
    if clusters is not None and not (isinstance(clusters, int | np.integer) and 2 <= clusters <= n):
        raise DataError(f"clusters must be a whole number from 2 to n = {n}, not {clusters!r}.")

    rng = np.random.default_rng(seed)
    n_covariates, draw_people = _MECHANISMS[mechanism]
    n_units = n if clusters is None else clusters
    unit = np.arange(n) * n_units // n
    x = rng.standard_normal((n, n_covariates))
    x[:, 0] = x[:n_units, 0][unit]
    assigned = rng.random(n_units)[unit] < expit(confounding * x[:, 0])
    noise = rng.standard_normal(n)
    shift = np.full(n, float(uptake_shift))
    if clusters is not None:
        noise *= np.sqrt(1 - _SHARED_NOISE)
        noise += np.sqrt(_SHARED_NOISE) * rng.standard_normal(clusters)[unit]
        shift += _SHARED_UPTAKE * rng.standard_normal(clusters)[unit]

    people = draw_people(x, violation, shift, rng)
    treated = people.always_taker | (people.complier & assigned)
    frame = pd.DataFrame(
        {
            "y": people.baseline + effect * treated + noise,
            "d": treated.astype(np.int64),
            "z": assigned.astype(np.int64),
            **{f"x{j + 1}": x[:, j] for j in range(n_covariates)},
            **({} if clusters is None else {"cluster": unit}),
        }
    )
    frame.attrs["effect"] = float(effect)
    return frame
