"""The synthetic estimator of the complier average causal effect (Agniel, Han and Cefalu)."""

from causalcombo.estimators.sce.api import sce
from causalcombo.estimators.sce.result import SceResult
from causalcombo.estimators.sce.sensitivity import SceSensitivity

__all__ = ["SceResult", "SceSensitivity", "sce"]
