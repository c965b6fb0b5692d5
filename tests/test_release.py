"""A program written against a release keeps working, and gets the same numbers.

``python tests/test_release.py`` stores the interface and the figures of whichever causalcombo it
imports. It is run once for each release; the stored files are never edited.
"""

import inspect
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from causalcombo.__main__ import _parser

STORE = Path(__file__).parent / "reference"
RELEASES = {path.stem: json.loads(path.read_text()) for path in STORE.glob("release_*.json")}
# Defaults that CHANGELOG.md names as changed. Sound fits keep their numbers, as checked below.
NEW_DEFAULTS = {("nawt", "alpha")}
# Readings that CHANGELOG.md names as corrected: the default kernel curve. They keep their labels
# and their other columns, and the first column named lies within the released band.
CORRECTED = {
    (fit, "predict"): ("effect", "se", "lower", "upper") for fit in ("late", "late clusters")
}


def with_design(frame, seed):
    rng = np.random.default_rng(seed)
    extra = {"w": rng.uniform(0.5, 2, len(frame)), "g": rng.integers(60, size=len(frame))}
    return frame.assign(**extra, kind=rng.choice(["a", "b", "c"], len(frame)))


def nawt(formula="t ~ x1 + x2 + x3 + x4", **options):
    data = with_design(cc.datasets.simulate_kang_schafer(2000, seed=1), 0)
    return cc.nawt(formula, data, **{"outcome": "y"} | options)


def sce(mechanism="two-sided", formula="y ~ x1 + x2 + x3 + x4 + [d ~ z]", study=(), **options):
    data = cc.datasets.simulate_noncompliance(2000, mechanism, seed=1, **dict(study))
    return cc.sce(formula, with_design(data, 0), **{"n_boot": 200} | options)


def late(formula="y ~ x1 + x2", shares=False, **options):
    data = cc.datasets.simulate_two_regimes(3000, n_covariates=2, seed=1)
    regimes = []
    for j in (1, 0):
        outcomes, treated, uptake = (
            with_design(getattr(data, f"{name}{j}"), j)
            for name in ("outcomes", "treated", "uptake")
        )
        known = {"treated": treated, "share": getattr(data, f"share{j}"), "share_n": 5000}
        regimes.append(cc.Regime(outcomes, **(known if shares else {"uptake": uptake})))
    treatment = {} if shares else {"treatment": "d"}
    return cc.late_2rd(formula, *regimes, n_centres=30, **treatment, **options)


def pension(**options):
    formula = "nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]"
    return cc.sce(formula, cc.datasets.load_pension(), **options)


def lalonde(**options):
    formula = "exper ~ age + educ + black + hisp + married + nodegr + re74 + re75"
    return cc.nawt(formula, cc.datasets.load_lalonde(), outcome="re78", **options)


DRAWS = {"cov_type": "bootstrap", "n_boot": 60}
DESIGN = {"weights": "w", "cluster": "g"}
TERMS = "t ~ bs(x1, df=4) + poly(x2, 2) + C(kind) * x3 + I(x4^2) + ns(x4, 2) + I(x1 > 0)"
FITS = {
    "nawt": nawt,
    "nawt terms": lambda: nawt(TERMS, method="cb"),
    "nawt no outcome": lambda: nawt(outcome=None),
    "nawt ATE": lambda: nawt(estimand="ATE"),
    "nawt ATE combined": lambda: nawt(estimand="ATE", combined=True, alpha=1, cov_type="HC0"),
    "nawt ATC wls": lambda: nawt(estimand="ATC", estimator="wls", weights="w"),
    "nawt ATO ht": lambda: nawt(estimand="ATO", estimator="ht"),
    "nawt AO aipw": lambda: nawt(estimand="AO", estimator="aipw", alpha=0),
    "nawt clusters": lambda: nawt(alpha=2, **DESIGN),
    "nawt clusters HC0": lambda: nawt(cov_type="HC0", **DESIGN),
    "nawt draws": lambda: nawt(**DRAWS),
    "nawt cluster draws": lambda: nawt(method="cb", estimand="ATE", **DRAWS, **DESIGN),
    "nawt two-step": lambda: nawt(method="both", alpha=2, cov_type="HC0", cluster="g"),
    "nawt cue": lambda: nawt(method="both", gmm="cue", alpha=2, cov_type="HC0"),
    "nawt LaLonde": lalonde,
    "nawt LaLonde IPW": lambda: lalonde(alpha=0),
    "sce": sce,
    "sce one-sided": lambda: sce("ding-lu", bias="shrunk"),
    "sce split": lambda: sce(bias="split", anchor="iv", seed=3),
    "sce HC0": lambda: sce(cov_type="HC0", formula="y ~ x1 + C(kind) + [d ~ z]"),
    "sce no covariates": lambda: sce(formula="y ~ [d ~ z]"),
    "sce clusters": lambda: sce(**DESIGN),
    "sce clusters HC0": lambda: sce(cov_type="HC0", interval="widened", **DESIGN),
    "sce assignment": lambda: sce(study={"confounding": 0.7}, assignment="~ x1"),
    "sce pension": lambda: pension(cov_type="HC0", assignment="~ inc + I(inc^2) + age"),
    "combine": lambda: cc.combine([1, 1.6, 0.7], np.diag([0.25, 0.01, 0.04]), anchor=0),
    "late": late,
    "late Wald": lambda: late("y ~ 1", shares=True),
    "late linear": lambda: late(basis="linear", shares=True),
    "late clusters": lambda: late(**DESIGN),
    "late draws": lambda: late(basis="linear", shares=True, **DRAWS),
    "late cluster draws": lambda: late(basis="linear", **DRAWS, **DESIGN),
    "late dwls": lambda: late(method="dwls", design="one-experiment"),
    "late iwls": lambda: late(method="iwls", trim=0.15, basis="linear"),
    "late sep": lambda: late(method="sep", trim=0.15, shares=True),
    "late dls": lambda: late(method="dls", bandwidth=2.0),
}
POINTS = {"x1": [-1.0, 0.0, 1.0], "x2": [0.5, 0.0, -0.5]}
READINGS = {
    **{
        name: lambda fit, name=name: getattr(fit, name)
        for name in "params bse tvalues pvalues nobs cov_type means ess propensity candidates "
        "anchor compliance intention_to_treat first_stage".split()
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
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        return FITS[name]()


def stored_form(value):
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    frame = value.to_frame("") if isinstance(value, pd.Series) else value
    return {
        "type": type(value).__name__,
        "index": list(map(str, frame.index)),
        "columns": {str(name): column.astype(float).tolist() for name, column in frame.items()},
    }


def figures(name):
    found = {}
    for reading, read in READINGS.items():
        try:
            found[reading] = stored_form(read(fitted(name)))
        except (AttributeError, cc.DataError):
            continue
    return found


def members(name, owner, names=None):
    """Each public name with its parameters, or with None if it is not called."""
    found = {}
    for member in names or [member for member in dir(owner) if not member.startswith("_")]:
        value = inspect.getattr_static(owner, member)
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
    for value in returned:
        found |= members(f"{type(value).__name__}.", value)
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures_stay(release):
    today = interface()
    for name, released in RELEASES[release]["interface"].items():
        assert name in today
        if released is None:
            continue
        now = {parameter: (kind, default) for parameter, kind, default in today[name]}
        for position, (parameter, kind, default) in enumerate(released):
            assert parameter in now and now[parameter][0] == kind, (name, parameter)
            required = default == repr(inspect.Parameter.empty)
            assert now[parameter][1] == default or required or (name, parameter) in NEW_DEFAULTS
            assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == parameter
        added = set(now) - {parameter for parameter, _, _ in released}
        assert all(now[parameter][1] != repr(inspect.Parameter.empty) for parameter in added)


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in RELEASES[r]["figures"]]
)
def test_labels_and_numbers_stay(release, name):
    today = figures(name)
    for reading, released in RELEASES[release]["figures"][name].items():
        now = today[reading]
        if not isinstance(released, dict):
            assert now == released, reading
            continue
        assert (now["type"], now["index"]) == (released["type"], released["index"]), reading
        assert list(now["columns"])[: len(released["columns"])] == list(released["columns"])
        moved, stored = CORRECTED.get((name, reading), ()), released["columns"]
        if moved:
            curve = np.array(now["columns"][moved[0]])
            assert ((stored["lower"] < curve) & (curve < stored["upper"])).all()
        for column, values in stored.items():
            if column in moved:
                continue
            close = pytest.approx(values, rel=1e-6, abs=1e-7, nan_ok=True)
            assert now["columns"][column] == close, (reading, column)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [("nawt", "balance love overlap weights omega"), ("sce", "forest"), ("late", "effect psd")],
)
def test_plot_kinds_stay(name, kinds):
    from matplotlib.figure import Figure

    for kind in kinds.split():
        ax = Figure().subplots()
        assert fitted(name).plot(kind, ax) is ax and ax.has_data()


@pytest.mark.parametrize(
    "study", "lalonde jtpa pension nawt-simulation sce-simulation late-simulation".split()
)
def test_command_line_flags_stay(study):
    flags = "--out here --runs 3 --part a --part b --jobs 2 --seed 4".split()
    given = _parser().parse_args(["replicate", study, *flags])
    assert (given.runs, given.part, given.jobs, given.seed) == (3, ["a", "b"], 2, 4)


if __name__ == "__main__":
    parts = {"interface": interface(), "figures": {name: figures(name) for name in FITS}}
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in parts.items()
    ]
    (STORE / f"release_{cc.__version__}.json").write_text("{" + ",\n".join(lines) + "}\n")
