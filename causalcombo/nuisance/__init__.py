"""Models that are fitted on the way to an effect: weights, outcome models and learners."""
