"""Numerics on plain arrays: linear algebra, solvers and resampling. Knows no estimator."""
