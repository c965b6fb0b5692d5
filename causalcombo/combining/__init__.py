"""What serves every estimator and spans estimates: their best convex combination."""

from causalcombo.combining.combine import combine
from causalcombo.combining.result import Combination, CombineResult
from causalcombo.combining.synthesis import BIAS_RULES, INTERVALS, Synthesis, synthesize

__all__ = [
    "BIAS_RULES",
    "INTERVALS",
    "Combination",
    "CombineResult",
    "Synthesis",
    "combine",
    "synthesize",
]
