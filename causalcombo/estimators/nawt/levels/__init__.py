"""Treatments with several levels: one missing-outcome fit for each, as the ATE is two."""
