"""The logits of uptake and of assignment, and the quintiles of the principal score."""
