"""The released numbers that may differ today, each with its reason in CHANGELOG.md."""

import re
from typing import NamedTuple

ROUNDING = {"rel": 1e-6, "abs": 1e-7}


class Move(NamedTuple):
    """How far the numbers of releases up to `last` may be off. The names are patterns."""

    last: str
    fits: str
    readings: str
    columns: str = ".*"
    rel: float = ROUNDING["rel"]
    abs: float = ROUNDING["abs"]


_FROM_ERRORS = (
    "bse|tvalues|tidy|cov_params|df_resid|candidates.*|.*intention_to_treat|first_stage|"
    "means_table|hausman|profile|sensitivity"
)
_SCE_DRAWS = (
    "sce( one-sided| split| no covariates| clusters| assignment| (blocks|attrition) draws)?"
)
FLOORED = "nawt (ATE|ATC wls|clusters|strata|two ways|by( clusters| whole strata)?)|joint survey"
_WITH_FLOOR = f"{FLOORED}|nawt terms|nawt attrition aipw|pool by"
_FROM_DF = "pvalues|conf_int|df_resid|adjusted_pvalues|simultaneous|equality|missing_information"

MOVES = [
    # No move of ours: a tuned curve's last digits follow the versions of numpy and scipy.
    Move("0.3.0", "late.*|effect curve", "mean_effect|bands", rel=1e-4, abs=1e-5),
    # The default kernel curve was replaced. Another test holds it within the released band.
    Move("0.1.0", "late( clusters)?", "predict", "effect|se|lower|upper", abs=float("inf")),
    # These varied from one process to the next, with the order in which samples were added up.
    Move("0.2.0", "late.*", "mean_effect", rel=1e-4, abs=1e-5),
    Move("0.2.0", "late.*", "bands", abs=0.01),
    # HC3 no longer lets a unit that is left out move its own weights.
    Move("0.2.0", "sce (HC3 assignment|attrition)", "params|conf_int|anderson_rubin", rel=1e-3),
    Move("0.2.0", "sce (HC3 assignment|attrition)", _FROM_ERRORS, rel=0.03),
    # The control variate took out the noise of 200 draws. test_noise.py holds the new values.
    Move("0.2.0", _SCE_DRAWS, "params|tidy", "|estimate", rel=0.004),
    Move("0.2.0", _SCE_DRAWS, "bse|tvalues|conf_int", rel=0.04),
    Move("0.2.0", _SCE_DRAWS, "tidy", "se|statistic|lower|upper", rel=0.04),
    Move("0.2.0", "sce split", "pvalues|tidy", "|pvalue", abs=1e-4),
    Move("0.2.0", _SCE_DRAWS, "cov_params", rel=0.08),
    Move("0.2.0", _SCE_DRAWS, "candidates", "se", rel=0.1),
    Move("0.2.0", _SCE_DRAWS, "candidates", "weight", abs=0.2),
    Move("0.2.0", "sce one-sided", "candidates", "bias", abs=0.003),
    Move("0.2.0", _SCE_DRAWS, "candidates_cov", abs=0.006),
    Move("0.2.0", _SCE_DRAWS, "hausman", rel=0.4),
    # The compliers' means leave a unit out of TSLS itself, and no longer out of its two parts.
    Move("0.2.0", "sce.*", "means_table|profile", "se|statistic|pvalue|lower|upper|.*_se", 2e-3),
    Move("0.2.0", "sce ratio", "bse|tvalues|tidy|df_resid", rel=2e-4),
    # HC3 inflates a ridge's part in a mean like every other part.
    Move("0.2.0", "nawt (kernel|kernel ATE|penalty)", "bse|tvalues|tidy", rel=1e-5),
    Move("0.2.0", "nawt (kernel|kernel ATE|penalty)", "df_resid", rel=2e-4),
    # These fits had under 5 degrees of freedom. Another test holds their new intervals exactly.
    Move("0.2.0", f"{FLOORED}|pool by", _FROM_DF, abs=4.5),
    Move("0.2.0", _WITH_FLOOR, "tidy|propensity|sensitivity", "pvalue|lower|upper", 1, 0.1),
    # outcome_model="auto" is a better stack.
    Move("0.2.0", "nawt stack", ".*", rel=0.1, abs=0.02),
    Move("0.2.0", "average", "bse|tvalues|conf_int|cov_params|tidy", "(?!estimate).*", rel=0.08),
]


def allowance(release, fit, reading, column):
    """The tolerance for one stored column."""
    moves = [
        move
        for move in MOVES
        if release.removeprefix("release_") <= move.last
        and all(map(re.fullmatch, move[1:4], (fit, reading, column)))
    ]
    return {key: max([own, *(getattr(m, key) for m in moves)]) for key, own in ROUNDING.items()}
