"""Models of the outcome: regressions in the stacked equations, and the stack behind "auto"."""
