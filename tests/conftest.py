import pytest

import causalcombo as cc

pytest.register_assert_rewrite("tests.inputs.harness")


@pytest.fixture(scope="session")
def lalonde():
    return cc.datasets.load_lalonde()


@pytest.fixture(scope="session")
def pension():
    return cc.datasets.load_pension()
