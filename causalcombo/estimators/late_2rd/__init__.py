"""Local average treatment effects from the unlinked samples of two regimes."""

from causalcombo.estimators.late_2rd.api import late_2rd
from causalcombo.estimators.late_2rd.regime import Regime
from causalcombo.estimators.late_2rd.result import Late2rdResult

__all__ = ["Late2rdResult", "Regime", "late_2rd"]
