"""Causal effects with R-style formulas and statsmodels-like results."""

from causalcombo import datasets
from causalcombo._version import __version__
from causalcombo.compliers import combine, sce
from causalcombo.errors import CausalComboError, CausalComboWarning, DataError, EstimationError
from causalcombo.regimes import Regime, late_2rd
from causalcombo.report import table
from causalcombo.weighting import nawt

__all__ = [
    "CausalComboError",
    "CausalComboWarning",
    "DataError",
    "EstimationError",
    "Regime",
    "__version__",
    "combine",
    "datasets",
    "late_2rd",
    "nawt",
    "sce",
    "table",
]
