"""Randomisation within blocks: its weights, and the units of its error."""
