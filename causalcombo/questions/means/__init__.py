"""Means of the outcome or of any other columns, and their ratios."""
