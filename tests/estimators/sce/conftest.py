import numpy as np
import pytest

from causalcombo.datasets import simulate_noncompliance


@pytest.fixture(scope="session")
def one_sided():
    return simulate_noncompliance(600, violation=1.0, seed=11)


@pytest.fixture(scope="session")
def two_sided():
    """Always-takers, whole-number sampling weights `w`, and ids `g` that cut across the arms."""
    frame = simulate_noncompliance(900, "two-sided", violation=1.0, seed=12)
    rng = np.random.default_rng(13)
    return frame.assign(w=rng.integers(1, 4, len(frame)), g=rng.integers(0, 60, len(frame)))


@pytest.fixture(scope="session")
def confounded():
    frame = simulate_noncompliance(900, "two-sided", confounding=0.7, seed=14)
    return frame.assign(w=np.random.default_rng(15).uniform(0.5, 2, len(frame)))
