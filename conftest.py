"""Settings for the tests and the docstring examples, which stay off the screen and the network."""

import os
import sys
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
# The tests' matrices are small, and parallel test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def jtpa():
    folder = os.environ.get("CAUSALCOMBO_DATA")
    if not folder or not (Path(folder) / "jtpa.csv").is_file():
        pytest.skip("JTPA is not bundled: set CAUSALCOMBO_DATA to a folder that holds jtpa.csv")
    from causalcombo.datasets import load_jtpa

    return load_jtpa()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _skip_examples_that_need_jtpa(request):
    example = getattr(request.node, "dtest", None)
    if example is not None and "load_jtpa()" in example.docstring:
        request.getfixturevalue("jtpa")
