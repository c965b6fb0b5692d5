import pytest

from tests.inputs.harness import ESTIMATORS, make_trial


@pytest.fixture
def trial():
    return make_trial()


@pytest.fixture(params=ESTIMATORS, ids=lambda estimator: estimator.name)
def fit(request):
    return request.param
