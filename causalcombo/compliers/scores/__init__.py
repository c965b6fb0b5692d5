"""The quintiles of the principal score."""
