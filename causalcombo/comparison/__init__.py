"""The one pipeline: read the rows, weigh them, predict their outcomes, and score."""

from causalcombo.comparison.core import Arms, Averages, Comparison

__all__ = ["Arms", "Averages", "Comparison"]
