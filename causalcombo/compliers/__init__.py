"""The synthetic estimator of the complier average causal effect (Agniel, Han and Cefalu)."""

import sys

from causalcombo.combining import CombineResult, combine
from causalcombo.compliers import result
from causalcombo.compliers.api import sce
from causalcombo.compliers.result import SceResult
from causalcombo.compliers.sensitivity import SceSensitivity

# The pickles of 0.1.0 look for their class here, and must find it to be told of their version.
sys.modules[f"{__name__}.results"] = result

__all__ = ["CombineResult", "SceResult", "SceSensitivity", "combine", "sce"]
