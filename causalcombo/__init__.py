"""Causal effects with R-style formulas and statsmodels-like results."""

from causalcombo import datasets
from causalcombo._version import __version__
from causalcombo.combining import CombineResult, combine
from causalcombo.compliers import SceResult, sce
from causalcombo.errors import CausalComboError, CausalComboWarning, DataError, EstimationError
from causalcombo.regimes import Late2rdResult, Regime, late_2rd
from causalcombo.report import RatioResult, Result, table
from causalcombo.weighting import NawtResult, nawt

__all__ = [
    "CausalComboError",
    "CausalComboWarning",
    "CombineResult",
    "DataError",
    "EstimationError",
    "Late2rdResult",
    "NawtResult",
    "RatioResult",
    "Regime",
    "Result",
    "SceResult",
    "__version__",
    "combine",
    "datasets",
    "late_2rd",
    "nawt",
    "sce",
    "table",
]
