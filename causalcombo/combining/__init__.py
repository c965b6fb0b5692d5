"""What serves every estimator and spans estimates: joint, pooled and combined results."""

from causalcombo.combining.average import AverageResult
from causalcombo.combining.balance import balance_plot, balance_table
from causalcombo.combining.combine import combine
from causalcombo.combining.composite import Composite
from causalcombo.combining.groups import by_groups
from causalcombo.combining.joint import joint
from causalcombo.combining.joint_result import JointResult
from causalcombo.combining.outcome_table import outcome_table
from causalcombo.combining.pool import PooledResult, pool
from causalcombo.combining.result import Combination, CombineResult
from causalcombo.combining.synthesis import BIAS_RULES, Synthesis, synthesize

__all__ = [
    "BIAS_RULES",
    "AverageResult",
    "Combination",
    "CombineResult",
    "Composite",
    "JointResult",
    "PooledResult",
    "Synthesis",
    "balance_plot",
    "balance_table",
    "by_groups",
    "combine",
    "joint",
    "outcome_table",
    "pool",
    "synthesize",
]
