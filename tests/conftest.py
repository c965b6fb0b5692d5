import pytest

import causalcombo as cc

pytest.register_assert_rewrite("tests.inputs.harness")


def pytest_configure(config):
    config.addinivalue_line("markers", "doubtful: fits a wrong model, or groups that lie apart")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("doubtful"):
            ignored = "ignore:.*(The model check finds|No counterpart)"
            item.add_marker(pytest.mark.filterwarnings(ignored))


@pytest.fixture(scope="session")
def lalonde():
    return cc.datasets.load_lalonde()


@pytest.fixture(scope="session")
def pension():
    return cc.datasets.load_pension()
