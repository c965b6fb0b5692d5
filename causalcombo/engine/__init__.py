"""Numerics on plain arrays: solvers, sandwich covariances and resampling. Knows no estimator."""
