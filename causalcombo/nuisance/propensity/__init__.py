"""The propensity models: weighting functions, overlap, GMM, and the choice of alpha."""
