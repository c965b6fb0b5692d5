"""Real data sets, and the simulation designs of the three papers."""

from causalcombo.datasets.kang_schafer import simulate_kang_schafer
from causalcombo.datasets.noncompliance import simulate_noncompliance
from causalcombo.datasets.real import load_dehejia_wahba, load_jtpa, load_lalonde, load_pension
from causalcombo.datasets.two_regimes import simulate_two_regimes

__all__ = [
    "load_dehejia_wahba",
    "load_jtpa",
    "load_lalonde",
    "load_pension",
    "simulate_kang_schafer",
    "simulate_noncompliance",
    "simulate_two_regimes",
]
