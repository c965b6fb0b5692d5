"""The three estimators, named as users call them. Each keeps only what its paper adds."""
