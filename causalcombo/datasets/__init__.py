"""Real data sets, and simulation designs."""

from causalcombo.datasets.adoption import simulate_adoption
from causalcombo.datasets.kang_schafer import simulate_kang_schafer
from causalcombo.datasets.noncompliance import simulate_noncompliance
from causalcombo.datasets.real import load_dehejia_wahba, load_jtpa, load_lalonde, load_pension
from causalcombo.datasets.two_regimes import simulate_two_regimes

__all__ = [
    "load_dehejia_wahba",
    "load_jtpa",
    "load_lalonde",
    "load_pension",
    "simulate_adoption",
    "simulate_kang_schafer",
    "simulate_noncompliance",
    "simulate_two_regimes",
]
