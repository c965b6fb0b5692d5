"""Causal effects with R-style formulas and statsmodels-like results."""

from causalcombo import datasets
from causalcombo._version import __version__
from causalcombo.combining import (
    AverageResult,
    CombineResult,
    JointResult,
    PooledResult,
    combine,
    joint,
    pool,
)
from causalcombo.compliers import SceResult, SceSensitivity, sce
from causalcombo.design import Cells, collapse
from causalcombo.errors import CausalComboError, CausalComboWarning, DataError, EstimationError
from causalcombo.regimes import Late2rdResult, Regime, late_2rd
from causalcombo.report import RatioResult, Result, table
from causalcombo.weighting import (
    LevelsResult,
    NawtResult,
    NawtSensitivity,
    balance_plot,
    balance_table,
    nawt,
)

__all__ = [
    "AverageResult",
    "CausalComboError",
    "CausalComboWarning",
    "Cells",
    "CombineResult",
    "DataError",
    "EstimationError",
    "JointResult",
    "Late2rdResult",
    "LevelsResult",
    "NawtResult",
    "NawtSensitivity",
    "PooledResult",
    "RatioResult",
    "Regime",
    "Result",
    "SceResult",
    "SceSensitivity",
    "__version__",
    "balance_plot",
    "balance_table",
    "collapse",
    "combine",
    "datasets",
    "joint",
    "late_2rd",
    "nawt",
    "pool",
    "sce",
    "table",
]
