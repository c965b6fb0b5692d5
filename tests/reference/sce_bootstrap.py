"""Writes sce_bootstrap.csv. Run it with release 0.2.0, whose bootstrap has no control variate."""

import runpy
from pathlib import Path

import pandas as pd

import causalcombo as cc

HERE, DRAWS = Path(__file__).parent, 100_000
KINDS = "one-sided, split, no covariates, clusters, assignment, blocks draws, attrition draws"

if __name__ == "__main__":
    assert cc.__version__ == "0.2.0"
    released = cc.sce
    cc.sce = lambda *data, **options: released(*data, **options | {"n_boot": DRAWS})
    fitted, rows = runpy.run_path(HERE.parent / "release" / "fits.py")["fitted"], {}
    for name in ("sce", *(f"sce {kind}" for kind in KINDS.split(", "))):
        fit = fitted(name)
        rows[name] = {"effect": fit.effect, "se": fit.se, "hausman": fit.hausman["statistic"]}
        rows[name] |= dict(fit.candidates.se)
    pd.DataFrame(rows).T.to_csv(HERE / "sce_bootstrap.csv", float_format="%.5g")
