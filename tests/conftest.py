import gc
import os

import pytest

import causalcombo as cc

pytest.register_assert_rewrite("tests.inputs.harness")


def pytest_configure(config):
    # The workers, which start later, would otherwise fight over the cores with their threads.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    config.addinivalue_line("markers", "doubtful: fits a wrong model, or groups that lie apart")


def pytest_collection_finish():
    # The collector would go through every library's objects again and again.
    gc.freeze()
    gc.set_threshold(20_000)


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
