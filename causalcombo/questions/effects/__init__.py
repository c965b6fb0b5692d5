"""Who gains: the effect as a function of the covariates, for any design that gives a `Signal`.

`debiased` fits the curve, `assess` gives it and the other answers their errors, and `EffectCurve`
shows them.
"""
