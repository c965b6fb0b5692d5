"""What a user asks of a fit, each written once for every estimator."""
