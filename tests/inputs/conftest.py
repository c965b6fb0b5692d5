import pytest

from tests.inputs.harness import QUICK, make_trial


@pytest.fixture
def trial():
    return make_trial()


@pytest.fixture(params=QUICK, ids=lambda estimator: estimator.name)
def fit(request):
    return request.param
