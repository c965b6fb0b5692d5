import os
from pathlib import Path

import matplotlib
import pytest

import causalcombo as cc

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def lalonde():
    return cc.datasets.load_lalonde()


@pytest.fixture(scope="session")
def pension():
    return cc.datasets.load_pension()


@pytest.fixture(scope="session")
def jtpa():
    folder = os.environ.get("CAUSALCOMBO_DATA")
    if not folder or not (Path(folder) / "jtpa.csv").is_file():
        pytest.skip("JTPA is not bundled: set CAUSALCOMBO_DATA to a folder that holds jtpa.csv")
    return cc.datasets.load_jtpa()
