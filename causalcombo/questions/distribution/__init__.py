"""Beyond the mean: distribution functions and quantiles, and the result that any curve has."""
