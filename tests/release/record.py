"""What a release is held to: its names, and what is read from each of the fits.

``python -m tests.release.record`` stores those of whichever causalcombo it imports. It is run once
for each release; the stored files are never edited.
"""

import inspect
import json
import warnings
from pathlib import Path

import pandas as pd

import causalcombo as cc
from tests.release.fits import FITS, fitted, large

STORE = Path(__file__).parents[1] / "reference"
POINTS = {"b1": [0, 1, 1], "x1": [-1.0, 0.0, 1.0], "x2": [0.5, 0.0, -0.5]}
READINGS = {
    **{
        name: lambda fit, name=name: getattr(fit, name)
        for name in "params bse tvalues pvalues nobs cov_type means ess propensity candidates "
        "anchor compliance intention_to_treat first_stage instruments".split()
    },
    **{
        name: lambda fit, name=name: getattr(fit, name)()
        for name in "conf_int cov_params balance anderson_rubin".split()
    },
    "tidy": lambda fit: fit.tidy(0.1).set_index("term"),
    "weights": lambda fit: fit.weights.head(5),
    "propensity_scores": lambda fit: fit.propensity_scores.head(5),
    "j_test": lambda fit: fit.j_test and pd.Series(vars(fit.j_test)),
    "predict": lambda fit: fit.predict(POINTS),
    "tuning": lambda fit: fit.tuning[["bandwidth", "penalty", "weight"]].head(0),
    **{
        name: lambda fit, name=name: getattr(fit, name)
        for name in "df_resid means_table alpha alpha_risk hausman validity adjusted_pvalues "
        "adjusted_intention_to_treat missing_information candidates_cov".split()
    },
    **{
        name: lambda fit, name=name: getattr(fit, name) and pd.Series(vars(getattr(fit, name)))
        for name in ("equality", "heterogeneity", "pre_trends")
    },
    "influence": lambda fit: fit.influence.head(5),
    "profile": lambda fit: fit.profile(),
    "sensitivity": lambda fit: fit.sensitivity().table,
    "ranked_groups": lambda fit: fit.ranked_groups(),
    "mean_effect": lambda fit: fit.mean_effect(POINTS),
    "bands": lambda fit: fit.predict(POINTS, simultaneous=True)[["lower", "upper"]],
    "simultaneous": lambda fit: fit.adjusted_pvalues.size and fit.conf_int(simultaneous=True),
    "model_check": lambda fit: fit.model_check,
    "bounds": lambda fit: fit.bounds().conf_int(),
    "curves": lambda fit: fit.curves(),
    "tests": lambda fit: fit.tests,
    "gains": lambda fit: fit.gains(),
    "balance_table": lambda fit: cc.balance_table(fit, digits=4).as_frame().to_numpy().tolist(),
}


def stored_form(value):
    if not isinstance(value, pd.Series | pd.DataFrame):
        json.dumps(value)
        return value
    frame = value.to_frame("") if isinstance(value, pd.Series) else value
    return {
        "type": type(value).__name__,
        "index": list(map(str, frame.index)),
        "columns": {str(name): column.astype(float).tolist() for name, column in frame.items()},
    }


def figures(name, readings=READINGS):
    found, fit = {}, fitted(name)
    for reading in readings:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cc.CausalComboWarning)
                found[reading] = stored_form(READINGS[reading](fit))
        except (AttributeError, TypeError, ValueError, cc.CausalComboError):
            continue  # This fit has no such figure. A stored one that goes missing fails its test.
    return found


def members(name, owner, names=None):
    """Each public name with its parameters, or with None if it is not called."""
    found = {}
    for member in names or [member for member in dir(owner) if not member.startswith("_")]:
        value = inspect.getattr_static(owner, member, None)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        found[name + member] = None
        if callable(value) and not is_error:
            parameters = inspect.signature(value).parameters.values()
            found[name + member] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return found


def interface():
    found = members("", cc, cc.__all__) | members("datasets.", cc.datasets, cc.datasets.__all__)
    returned = [fitted(name) for name in ("nawt", "sce", "combine", "late")]
    returned += [returned[0].summary(), cc.table(returned[0]), cc.datasets.simulate_two_regimes(50)]
    returned += [fitted(n) for n in ("nawt levels", "nawt ratio", "joint", "average", "pool")]
    returned += [
        fitted("nawt").sensitivity(),
        fitted("sce").sensitivity(),
        fitted("joint").equality,
    ]
    later = ["survival", "restricted mean", "quantiles", "projection", "effect curve", "targeting"]
    later += ["did", "event study", "response weights", "nawt large"]
    returned += [*map(fitted, later), fitted("nawt attrition").bounds()]
    returned += [cc.Cells({"n": [1]}), cc.Regime(pd.DataFrame({"y": [1]})), large()]
    for value in returned:
        found |= members(f"{type(value).__name__}.", value)
    return found


if __name__ == "__main__":
    parts = {"interface": interface(), "figures": {name: figures(name) for name in FITS}}
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in parts.items()
    ]
    (STORE / f"release_{cc.__version__}.json").write_text("{" + ",\n".join(lines) + "}\n")
