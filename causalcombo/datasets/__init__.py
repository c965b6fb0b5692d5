"""Real data sets, and the simulation designs of the three papers."""

from causalcombo.datasets.noncompliance import simulate_noncompliance
from causalcombo.datasets.real import load_jtpa, load_lalonde, load_pension

__all__ = ["load_jtpa", "load_lalonde", "load_pension", "simulate_noncompliance"]
