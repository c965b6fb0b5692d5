"""Navigated weighting (Katsumata 2020): propensity scores fitted for the estimand."""

from causalcombo.weighting.api import nawt
from causalcombo.weighting.exhibits import balance_plot, balance_table
from causalcombo.weighting.levels.result import LevelsResult
from causalcombo.weighting.result import NawtResult
from causalcombo.weighting.sensitivity import NawtSensitivity

__all__ = ["LevelsResult", "NawtResult", "NawtSensitivity", "balance_plot", "balance_table", "nawt"]
