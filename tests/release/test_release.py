"""A program written against a release keeps working, and gets the same numbers."""

import inspect
import json
import re

import numpy as np
import pytest
from scipy import stats

from causalcombo.__main__ import _parser
from tests.release.fits import STORE, figures, fitted, interface
from tests.release.moves import FLOORED, allowance

RELEASES = {path.stem: json.loads(path.read_text()) for path in STORE.glob("release_*.json")}
# Defaults that CHANGELOG.md names as changed. Sound fits keep their numbers, as checked below.
NEW_DEFAULTS = {("nawt", "alpha")}


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures_stay(release):
    today = interface()
    for name, released in RELEASES[release]["interface"].items():
        assert name in today
        # Users are handed results, and never make one from its private parts.
        if released is None or name.endswith(("Result", "Sensitivity")):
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
    today = figures(name, RELEASES[release]["figures"][name])
    for reading, released in RELEASES[release]["figures"][name].items():
        now = today[reading]
        if not isinstance(released, dict):
            within = allowance(release, name, reading, "")
            close = pytest.approx(released, **within) if type(released) is float else released
            assert now == close, reading
            continue
        assert (now["type"], now["index"]) == (released["type"], released["index"]), reading
        assert list(now["columns"])[: len(released["columns"])] == list(released["columns"])
        for column, values in released["columns"].items():
            close = pytest.approx(values, nan_ok=True, **allowance(release, name, reading, column))
            assert now["columns"][column] == close, (reading, column)


@pytest.mark.parametrize(
    "name", [name for name in RELEASES["release_0.2.0"]["figures"] if re.fullmatch(FLOORED, name)]
)
def test_an_interval_moves_only_to_that_of_five_degrees_of_freedom(name):
    released = RELEASES["release_0.2.0"]["figures"][name]["tidy"]["columns"]
    effect, se, upper = (np.array(released[column]) for column in ("estimate", "se", "upper"))
    floored = np.minimum(upper, effect + stats.t.ppf(0.95, 5) * se)
    assert figures(name, ["tidy"])["tidy"]["columns"]["upper"] == pytest.approx(floored)


@pytest.mark.parametrize("name", ["late", "late clusters"])
def test_the_default_curve_lies_within_the_band_of_the_first_release(name):
    band = RELEASES["release_0.1.0"]["figures"][name]["predict"]["columns"]
    curve = np.array(figures(name)["predict"]["columns"]["effect"])
    assert ((band["lower"] < curve) & (curve < band["upper"])).all()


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
