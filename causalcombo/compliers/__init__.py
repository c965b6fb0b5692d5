"""The synthetic estimator of the complier average causal effect (Agniel, Han and Cefalu)."""

from causalcombo.compliers.api import sce
from causalcombo.compliers.general import combine
from causalcombo.compliers.results import CombineResult, SceResult

__all__ = ["CombineResult", "SceResult", "combine", "sce"]
