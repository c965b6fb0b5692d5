"""The user's scikit-learn estimators, fitted as the user would fit them by hand."""

from causalcombo.nuisance.learners.columns import Columns, Layout
from causalcombo.nuisance.learners.learner import (
    STACK,
    Learner,
    is_learner,
    read_learner,
    read_outcome_model,
)

__all__ = [
    "STACK",
    "Columns",
    "Layout",
    "Learner",
    "is_learner",
    "read_learner",
    "read_outcome_model",
]
