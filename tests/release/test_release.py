"""A program written against a release keeps working, and gets the same numbers."""

import inspect
import json

import pytest

from causalcombo.__main__ import _parser
from tests.release.fits import FITS, fitted
from tests.release.record import STORE, figures, interface

(RELEASE,) = [json.loads(path.read_text()) for path in STORE.glob("release_*.json")]
# These rest on the package's own learners, which a release may improve.
LEARNED = ["nawt stack", "nawt auto", "nawt auto ATE", "sce auto"]
LEARNED += ["projection", "effect curve", "targeting"]
LEARNED += [name for name in FITS if name.startswith("plain")]
PAPERS = ["late dwls", "late iwls", "late sep", "late dls"]
LEARNED += [name for name in FITS if "late" in name.split() and name not in PAPERS]


def tolerance(reading):
    # A tuned curve's last digits follow the versions of numpy and scipy.
    tuned = reading in ("mean_effect", "bands")
    return {"rel": 1e-4, "abs": 1e-5} if tuned else {"rel": 1e-6, "abs": 1e-7}


def test_names_and_signatures_stay():
    today = interface()
    for name, released in RELEASE["interface"].items():
        assert name in today
        # Users are handed results, and never make one from its private parts.
        if released is None or name.endswith(("Result", "Sensitivity")):
            continue
        now = {parameter: (kind, default) for parameter, kind, default in today[name]}
        for position, (parameter, kind, default) in enumerate(released):
            assert parameter in now and now[parameter][0] == kind, (name, parameter)
            required = default == repr(inspect.Parameter.empty)
            assert now[parameter][1] == default or required
            assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == parameter
        added = set(now) - {parameter for parameter, _, _ in released}
        assert all(now[parameter][1] != repr(inspect.Parameter.empty) for parameter in added)


@pytest.mark.parametrize("name", LEARNED)
def test_learned_fits_keep_their_labels_and_move_by_less_than_an_error(name):
    released = RELEASE["figures"][name]
    (values,), (errors,) = (released[key]["columns"].values() for key in ("params", "bse"))
    params = fitted(name).params
    assert list(map(str, params.index)) == list(map(str, released["params"]["index"]))
    assert ((params - values).abs() < errors).all()


@pytest.mark.parametrize("name", [name for name in FITS if name not in LEARNED])
def test_labels_and_numbers_stay(name):
    today = figures(name, RELEASE["figures"][name])
    for reading, released in RELEASE["figures"][name].items():
        now = today[reading]
        if not isinstance(released, dict):
            within = tolerance(reading)
            close = pytest.approx(released, **within) if type(released) is float else released
            assert now == close, reading
            continue
        assert (now["type"], now["index"]) == (released["type"], released["index"]), reading
        assert list(now["columns"])[: len(released["columns"])] == list(released["columns"])
        for column, values in released["columns"].items():
            close = pytest.approx(values, nan_ok=True, **tolerance(reading))
            assert now["columns"][column] == close, (reading, column)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("nawt", "balance love overlap weights omega"),
        ("sce", "forest"),
        ("late", "effect psd"),
        ("sce ujive", "instruments"),
        ("nawt levels", "dose forest"),
        ("did", "effect cohorts"),
    ],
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
