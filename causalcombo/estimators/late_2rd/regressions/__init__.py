"""The regressions that the effect rests on: outcome, uptake and propensity-score difference."""
