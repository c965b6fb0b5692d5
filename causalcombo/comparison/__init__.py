"""The one pipeline: read the rows, weigh them, predict their outcomes, and score."""

from causalcombo.comparison.core import Arms, Comparison

__all__ = ["Arms", "Comparison"]
