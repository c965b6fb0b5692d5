import pytest

from causalcombo.large import engines


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(engines, "_BLOCK", 1500)
