"""The user's scikit-learn estimators, fitted as the user would fit them by hand."""

from causalcombo.nuisance.learners.columns import Columns, Layout
from causalcombo.nuisance.learners.learner import Learner, is_learner, read_learner

__all__ = ["Columns", "Layout", "Learner", "is_learner", "read_learner"]
