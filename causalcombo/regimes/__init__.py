"""Local average treatment effects from the unlinked samples of two regimes."""

from causalcombo.regimes.api import late_2rd
from causalcombo.regimes.regime import Regime
from causalcombo.regimes.result import Late2rdResult

__all__ = ["Late2rdResult", "Regime", "late_2rd"]
