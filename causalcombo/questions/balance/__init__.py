"""How alike the weights make two groups in their covariates."""
