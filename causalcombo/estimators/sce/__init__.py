"""The synthetic estimator of the complier average causal effect (Agniel, Han and Cefalu)."""

import sys

from causalcombo.combining import CombineResult, combine
from causalcombo.estimators.sce import result
from causalcombo.estimators.sce.api import sce
from causalcombo.estimators.sce.result import SceResult
from causalcombo.estimators.sce.sensitivity import SceSensitivity

# The pickles of 0.1.0 look for their class here, and must find it to be told of their version.
sys.modules[f"{__name__}.results"] = result

__all__ = ["CombineResult", "SceResult", "SceSensitivity", "combine", "sce"]
