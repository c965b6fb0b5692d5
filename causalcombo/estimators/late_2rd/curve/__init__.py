"""The effect as a function of the covariates: the default method, and the paper's four."""
