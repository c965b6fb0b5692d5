import math

import pytest

import causalcombo as cc


@pytest.fixture(scope="session")
def data():
    return cc.datasets.simulate_two_regimes(1200, n_covariates=2, n_test=40, seed=1)


@pytest.fixture(scope="session")
def regimes():
    """Build both regimes from simulated data, passing every frame through `change`."""

    def build(data, form="treated", change=lambda frame: frame, share_n=math.inf):
        options = {"share_n": share_n}
        outcomes = change(data.outcomes1), change(data.outcomes0)
        if form == "uptake":
            uptakes = change(data.uptake1), change(data.uptake0)
            return [cc.Regime(y, uptake=d) for y, d in zip(outcomes, uptakes, strict=True)]
        return [
            cc.Regime(outcomes[0], treated=change(data.treated1), share=data.share1, **options),
            cc.Regime(outcomes[1], treated=change(data.treated0), share=data.share0, **options),
        ]

    return build
