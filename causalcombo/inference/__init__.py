"""The inference spine: from influence values to covariances, intervals and cautions.

An estimator hands `infer` an `Estimate` and the `Sampling` of its rows, and never computes a
covariance itself. It imports from this module only.
"""

from causalcombo.inference.bootstrap import TOLERATED_FAILURES, Draws
from causalcombo.inference.cautions import few_units
from causalcombo.inference.compared import COMPARED_ROLES
from causalcombo.inference.deferred import infer_lightly
from causalcombo.inference.equations import Equation, System
from causalcombo.inference.estimate import Blocks, Estimate, Index
from causalcombo.inference.fieller import Fieller
from causalcombo.inference.fingerprint import Fingerprint
from causalcombo.inference.freedom import least_df
from causalcombo.inference.inference import RADII, Inference, critical_value
from causalcombo.inference.moments import Block, Moments
from causalcombo.inference.multiple import (
    Test,
    band_alpha,
    hotelling_test,
    largest_test,
    romano_wolf,
    simultaneous_alpha,
    wald,
)
from causalcombo.inference.paths import SHIFTS, along_paths, differences
from causalcombo.inference.ratios import (
    NO_UPTAKE,
    WEAK_F,
    anderson_rubin,
    by_anderson_rubin,
    over_last,
    over_own,
    quotients,
    ratio,
)
from causalcombo.inference.refusals import refuse_constant, refuse_lone_groups
from causalcombo.inference.resampling import deal_folds
from causalcombo.inference.rowwise import (
    ByRow,
    Rowwise,
    among_rows,
    blocks_of,
    by_row,
    column_of,
    weighted_sums,
)
from causalcombo.inference.rubin import Pooled, rubins_rules
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.score import ScoreTest, pvalue_text
from causalcombo.inference.spine import ErrorSpec, covariance, infer, read_errors
from causalcombo.inference.stack import Stack, is_linear
from causalcombo.inference.summed import (
    ByUnit,
    Model,
    Side,
    Solved,
    Spreading,
    Units,
    inverse,
    run_of,
    shared_clusters,
    sums_of,
)
from causalcombo.inference.survey import Survey, cross_codes

__all__ = [
    "COMPARED_ROLES",
    "NO_UPTAKE",
    "RADII",
    "SHIFTS",
    "TOLERATED_FAILURES",
    "WEAK_F",
    "Block",
    "Blocks",
    "ByRow",
    "ByUnit",
    "Draws",
    "Equation",
    "ErrorSpec",
    "Estimate",
    "Fieller",
    "Fingerprint",
    "Index",
    "Inference",
    "Model",
    "Moments",
    "Pooled",
    "Rowwise",
    "Sampling",
    "ScoreTest",
    "Side",
    "Solved",
    "Spreading",
    "Stack",
    "Survey",
    "System",
    "Test",
    "Units",
    "along_paths",
    "among_rows",
    "anderson_rubin",
    "band_alpha",
    "blocks_of",
    "by_anderson_rubin",
    "by_row",
    "column_of",
    "covariance",
    "critical_value",
    "cross_codes",
    "deal_folds",
    "differences",
    "few_units",
    "hotelling_test",
    "infer",
    "infer_lightly",
    "inverse",
    "is_linear",
    "largest_test",
    "least_df",
    "over_last",
    "over_own",
    "pvalue_text",
    "quotients",
    "ratio",
    "read_errors",
    "refuse_constant",
    "refuse_lone_groups",
    "romano_wolf",
    "rubins_rules",
    "run_of",
    "shared_clusters",
    "simultaneous_alpha",
    "sums_of",
    "wald",
    "weighted_sums",
]
