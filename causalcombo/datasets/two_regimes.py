"""Simulated unlinked samples from two treatment regimes, with the true effect."""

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

# The effect h(s, D1, D0) of Appendix D.1, where s is the sum of the covariates.
_SHAPES: dict[str, Callable[[Array, Array | float, Array | float], Array]] = {
    "constant": lambda s, d1, d0: 0.2 + 0.3 * d1 + 0.1 * d0 + 0.0 * s,
    "linear": lambda s, d1, d0: (0.1 + 0.15 * d1 + 0.05 * d0) * s,
    "logistic": lambda s, d1, d0: expit((1 + 0.2 * d1 + 0.1 * d0) * s),
}

# P(Z = 1 | s) in regime 1 and in regime 0.
_DESIGNS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "one-experiment": lambda s: (expit(1 + 0.2 * s), np.zeros_like(s)),
    "sign-changing": lambda s: (expit(2 * (s + 1)), expit(-2 * (s + 1))),
}


@dataclass(frozen=True)
class TwoRegimeData:
    """The samples made by :func:`simulate_two_regimes`, and the truth behind them.

    Attributes
    ----------
    outcomes1, outcomes0 : DataFrame
        The outcome ``y`` and the covariates ``x1``, ``x2``, ... in each regime.
    treated1, treated0 : DataFrame
        Covariates of treated people in each regime.
    share1, share0 : float
        The exact share of each regime's population that is treated.
    uptake1, uptake0 : DataFrame
        The treatment ``d`` and the covariates in each regime: the alternative to treated
        rows with a share.
    target : DataFrame
        Covariates drawn from the target population.
    test : DataFrame
        Other rows of the target population, with the true ``effect`` and ``psd``.
    late : float
        The mean effect on the people in the target population whose treatment the change
        of regime flips.
    formula : str
        ``"y ~ x1 + x2 + ..."``.
    """

    outcomes1: pd.DataFrame
    outcomes0: pd.DataFrame
    treated1: pd.DataFrame
    treated0: pd.DataFrame
    share1: float
    share0: float
    uptake1: pd.DataFrame
    uptake0: pd.DataFrame
    target: pd.DataFrame
    test: pd.DataFrame
    late: float
    formula: str

    def __repr__(self) -> str:
        return (
            f"TwoRegimeData({self.formula!r}, {len(self.outcomes1):,} rows a sample, "
            f"late={self.late:.4g})"
        )


@dataclass(frozen=True)
class _Population:
    """One regime's people: normal covariates around `mean`, and a rule of assignment."""

    n_covariates: int
    mean: float
    gamma: float
    assignment: Callable[[Array], Array]

    def covariates(self, n: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((n, self.n_covariates))

    def uptake(self, s: Array) -> Array:
        always = expit(self.gamma + s)
        return np.asarray(always + self.assignment(s) * (expit(self.gamma + 4 + s) - always))

    def quadrature(self) -> tuple[Array, Array]:
        """Nodes and weights for means over s, on a grid fine enough for the kink in |PSD|."""
        z = np.linspace(-9, 9, 20_001)
        density = np.exp(-z * z / 2)
        s = self.n_covariates * self.mean + np.sqrt(self.n_covariates) * z
        return s, density / density.sum()

    def share(self) -> float:
        s, weights = self.quadrature()
        return float(weights @ self.uptake(s))

    def outcomes(self, n: int, shape: str, rng: np.random.Generator) -> pd.DataFrame:
        x = self.covariates(n, rng)
        s = x.sum(axis=1)
        # One uniform decides both potential treatments, so that nobody defies.
        resistance = rng.random(n)
        d1 = (resistance < expit(self.gamma + 4 + s)).astype(float)
        d0 = (resistance < expit(self.gamma + s)).astype(float)
        d = np.where(rng.random(n) < self.assignment(s), d1, d0)
        # Only one of the two potential errors is ever seen, so their covariance plays no part.
        y = expit(s) + (0.2 * d1 + 0.1 * d0) * s + np.sqrt(0.5) * rng.standard_normal(n)
        return _frame(x, y=y + d * _SHAPES[shape](s, d1, d0))

    def treatments(self, n: int, rng: np.random.Generator) -> tuple[Array, NDArray[np.bool_]]:
        x = self.covariates(n, rng)
        return x, rng.random(n) < self.uptake(x.sum(axis=1))

    def treated(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        share = self.share()
        if share < 1e-3:
            raise DataError(f"Only {share:.1g} of a regime is treated. Raise gamma or lower shift.")
        kept: list[Array] = []
        while sum(map(len, kept)) < n:
            x, d = self.treatments(min(int(1.1 * n / share) + 20, 1_000_000), rng)
            kept.append(x[d])
        return _frame(np.concatenate(kept)[:n])


def _frame(x: Array, **first: NDArray[np.generic]) -> pd.DataFrame:
    return pd.DataFrame({**first, **{f"x{j + 1}": x[:, j] for j in range(x.shape[1])}})


def simulate_two_regimes(
    n: int = 10_000,
    *,
    n_covariates: int = 1,
    shape: str = "linear",
    design: str = "one-experiment",
    gamma: float = 0.0,
    shift: float = 0.0,
    n_test: int = 10_000,
    seed: int | np.random.Generator | np.random.SeedSequence = 0,
) -> TwoRegimeData:
    """Simulate the unlinked samples of Shinoda and Hoshino's Appendix D.1.

    Parameters
    ----------
    n : int
        Rows in each sample. No two samples share a person.
    n_covariates : int
        Number of independent normal covariates with unit variance.
    shape : {"constant", "linear", "logistic"}
        How the effect on compliers varies with ``s``, the sum of the covariates: ``0.5``,
        ``0.25 s`` or ``expit(1.2 s)``.
    design : {"one-experiment", "sign-changing"}
        The paper's design assigns people in regime 1 only. In the other, regime 1 assigns
        with probability ``expit(2 (s + 1))`` and regime 0 with one minus that, so the
        propensity-score difference changes sign at ``s = -1``.
    gamma : float
        Raises the share of always-takers.
    shift : float
        Moves the covariate means of regime 1 up, and of regime 0 down, by this distance
        from the target population's.
    n_test : int
        Rows in the test set.
    seed : int, Generator or SeedSequence
        Source of randomness.

    Returns
    -------
    TwoRegimeData
        The frames, the shares treated and the true effects.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_two_regimes(500, n_covariates=2, shape="constant")
    >>> data
    TwoRegimeData('y ~ x1 + x2', 500 rows a sample, late=0.5)
    >>> list(data.test.columns)
    ['effect', 'psd', 'x1', 'x2']
    """
    for name, value, options in (("shape", shape, _SHAPES), ("design", design, _DESIGNS)):
        if value not in tuple(options):
            raise DataError(
                f"{name} must be one of {', '.join(map(repr, options))}: got {value!r}."
            )
    for name, count in (("n", n), ("n_covariates", n_covariates), ("n_test", n_test)):
        check_integer(name, count, 1)
    check_integer("n_covariates * max(n, n_test)", n_covariates * max(n, n_test), 1, MOST_SIMULATED)
    if not np.isfinite([gamma, shift]).all():
        raise DataError(f"gamma and shift must be finite: got {gamma!r} and {shift!r}.")

    rng = np.random.default_rng(seed)
    offset = shift / np.sqrt(n_covariates)
    one = _Population(n_covariates, offset, gamma, lambda s: _DESIGNS[design](s)[0])
    zero = _Population(n_covariates, -offset, gamma, lambda s: _DESIGNS[design](s)[1])
    target = _Population(n_covariates, 0.0, gamma, np.zeros_like)

    def truth(s: Array) -> dict[str, Array]:
        return {"effect": _SHAPES[shape](s, 1.0, 0.0), "psd": (one.uptake(s) - zero.uptake(s)) / 2}

    def uptake(population: _Population) -> pd.DataFrame:
        x, d = population.treatments(n, rng)
        return _frame(x, d=d.astype(np.int64))

    nodes, weights = target.quadrature()
    exact = truth(nodes)
    test = target.covariates(n_test, rng)
    return TwoRegimeData(
        outcomes1=one.outcomes(n, shape, rng),
        outcomes0=zero.outcomes(n, shape, rng),
        treated1=one.treated(n, rng),
        treated0=zero.treated(n, rng),
        share1=one.share(),
        share0=zero.share(),
        uptake1=uptake(one),
        uptake0=uptake(zero),
        target=_frame(target.covariates(n, rng)),
        test=_frame(test, **truth(test.sum(axis=1))),
        late=float(np.average(exact["effect"], weights=weights * np.abs(exact["psd"]))),
        formula="y ~ " + " + ".join(f"x{j + 1}" for j in range(n_covariates)),
    )
