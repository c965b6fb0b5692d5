"""Navigated weighting (Katsumata 2020): propensity scores fitted for the estimand."""

from causalcombo.estimators.nawt.api import nawt
from causalcombo.estimators.nawt.levels.result import LevelsResult
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.estimators.nawt.sensitivity import NawtSensitivity

__all__ = ["LevelsResult", "NawtResult", "NawtSensitivity", "nawt"]
