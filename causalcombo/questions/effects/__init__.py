"""Who gains: the effect as a function of the covariates, for any design that gives a `Signal`.

`linked` makes one from any fit on linked rows, and `along` puts it on other terms. `debiased` or
`learned` fits the curve, `findings` gives the answers their errors, and `EffectCurve` shows them.
"""
