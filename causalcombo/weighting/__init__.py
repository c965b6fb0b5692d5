"""Navigated weighting (Katsumata 2020): propensity scores fitted for the estimand."""

from causalcombo.weighting.api import nawt
from causalcombo.weighting.exhibits import balance_plot, balance_table
from causalcombo.weighting.result import NawtResult

__all__ = ["NawtResult", "balance_plot", "balance_table", "nawt"]
