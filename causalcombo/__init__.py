"""Causal effects with R-style formulas and statsmodels-like results."""

from causalcombo import datasets
from causalcombo._version import __version__
from causalcombo.combining import (
    AverageResult,
    CombineResult,
    JointResult,
    PooledResult,
    balance_plot,
    balance_table,
    combine,
    joint,
    outcome_table,
    pool,
)
from causalcombo.errors import CausalComboError, CausalComboWarning, DataError, EstimationError
from causalcombo.estimators.did import DidEffects, DidResult, did
from causalcombo.estimators.late_2rd import Late2rdResult, Regime, late_2rd
from causalcombo.estimators.nawt import (
    LevelsResult,
    NawtResult,
    NawtSensitivity,
    nawt,
)
from causalcombo.estimators.sce import SceResult, SceSensitivity, sce
from causalcombo.inputs import Cells, Large, collapse
from causalcombo.large import LargeResult
from causalcombo.questions.bounds import Bounds
from causalcombo.questions.distribution.result import CurveResult
from causalcombo.questions.effects.projection import ProjectionResult
from causalcombo.questions.effects.result import EffectCurve
from causalcombo.questions.effects.targeting import TargetingResult
from causalcombo.questions.means.ratios import RatioResult
from causalcombo.questions.response import ResponseResult
from causalcombo.questions.survival.curves import SurvivalResult
from causalcombo.questions.survival.restricted import RestrictedMeanResult
from causalcombo.report import Result, table
from causalcombo.report.stored import StoredResult, load

__all__ = [
    "AverageResult",
    "Bounds",
    "CausalComboError",
    "CausalComboWarning",
    "Cells",
    "CombineResult",
    "CurveResult",
    "DataError",
    "DidEffects",
    "DidResult",
    "EffectCurve",
    "EstimationError",
    "JointResult",
    "Large",
    "LargeResult",
    "Late2rdResult",
    "LevelsResult",
    "NawtResult",
    "NawtSensitivity",
    "PooledResult",
    "ProjectionResult",
    "RatioResult",
    "Regime",
    "ResponseResult",
    "RestrictedMeanResult",
    "Result",
    "SceResult",
    "SceSensitivity",
    "StoredResult",
    "SurvivalResult",
    "TargetingResult",
    "__version__",
    "balance_plot",
    "balance_table",
    "collapse",
    "combine",
    "datasets",
    "did",
    "joint",
    "late_2rd",
    "load",
    "nawt",
    "outcome_table",
    "pool",
    "sce",
    "table",
]
