"""Exhibits carry the user's words, and say what their numbers are."""

import numpy as np
import pytest

import causalcombo as cc
from causalcombo.report.labels import relabel
from tests import named

LABELS = {"y": "Pay in $", "x1": "Age", "g": "Urban", 0: "None"}
TRIAL = cc.datasets.simulate_noncompliance(600).assign(g=np.arange(600) % 2)


def trial(data=TRIAL, **options):
    return named.sce("y ~ x1 + x2 + [d ~ z]", data, cov_type="HC0", **options)


def words(ax):
    found = [ax.get_xlabel(), *(t.get_text() for t in [*ax.get_yticklabels(), *ax.texts])]
    return "\n".join(found)


def test_only_whole_names_are_replaced():
    labels = {"x": "x1", "x1": "A", "0": "no"}
    assert relabel("x + x1 + x10 + a.x = 0", labels) == "x1 + A + x10 + a.x = 0"


def test_plots_take_labels():
    fit = trial()
    assert r"Effect on Pay in \$" in words(fit.plot(labels=LABELS))
    assert "Age\nx2" in words(fit.plot("profile", labels=LABELS))
    assert "Urban = 0" in words(trial(by="g").plot(labels=LABELS))
    assert "None" not in (text := words(fit.sensitivity().plot(labels=LABELS))) and "Pay" in text


def test_a_sensitivity_table_takes_a_caption_and_keeps_its_notes():
    found = named.nawt("d ~ x1 + x2", TRIAL, outcome="y").sensitivity(benchmark="x1")
    latex = cc.table(found, caption="Bounds", labels=LABELS).as_latex()
    assert r"\caption{Bounds}" in latex and "as strong as Age" in latex
    assert "could take the estimate to zero" in latex and "was left out" not in latex
    for own in (found, trial().sensitivity()):
        assert cc.table(own).as_text() == own.as_text()


def test_a_profile_has_its_errors_below_its_means():
    profile = trial().profile()
    shown = cc.table(profile, labels=LABELS, digits=3).as_frame()
    assert list(shown.index) == ["Age", "", "x2", ""]
    mean, se = profile.loc["x1", ["compliers", "compliers_se"]]
    assert list(shown["Compliers"])[:2] == [f"{mean:.3f}", f"({se:.3f})"]


def test_a_kind_seen_in_one_row_has_no_error():
    data = TRIAL.assign(d=TRIAL.d * TRIAL.z)
    data.loc[data.index[data.z == 0][0], "d"] = 1
    fit = trial(data)
    with pytest.warns(cc.CausalComboWarning, match="always-takers are seen in only 1 row"):
        profile = fit.profile()
    assert profile.always_takers.notna().all() and profile.always_takers_se.isna().all()
    assert (profile[["compliers_se", "never_takers_se"]] > 0).all(axis=None)


def test_subgroups_name_their_variable_and_refuse_rows_that_they_lack():
    groups = trial(by="g")
    assert list(cc.table(groups, labels={"g": "Urban"}).as_frame().index)[::2][:2] == [
        "Urban = 0",
        "Urban = 1",
    ]
    assert cc.table(groups, labels=LABELS).as_frame().index[0] == "None"
    with pytest.raises(cc.DataError, match="No fit has the row 'equality'"):
        cc.table(groups.fits, rows=["equality"])


@pytest.mark.parametrize("kind", ["profile", "forest", "projection"])
def test_nothing_is_cut_off_beside_long_labels(kind):
    import matplotlib.pyplot as plt

    labels = dict.fromkeys(
        ["y", "x1", "x2"], "Household income before the interview, in cents " * 2
    )
    fit = trial()
    ax = fit.projection("~ x1").plot(labels=labels) if kind == "projection" else None
    ax = ax or fit.plot(kind, labels=labels)
    ax.figure.draw_without_rendering()
    boxes = [part.get_window_extent() for part in (ax.xaxis.label, ax.get_legend()) if part]
    plt.close(ax.figure)
    assert all(0 <= box.x0 < box.x1 <= ax.figure.bbox.width for box in boxes)


def test_cautions_follow_a_fits_frames_into_tables(tmp_path):
    with pytest.warns(cc.CausalComboWarning, match="collinear"):
        fit = named.nawt("z ~ x1 + I(2 * x1)", TRIAL, outcome="y")
    again, both = cc.load(fit.save(tmp_path / "fit.json")), cc.joint([fit, fit])
    curves = fit.distribution([0.0]).curves()
    for frame in (fit.tidy(), fit.means_table, again.means_table, both.adjusted_pvalues, curves):
        assert "collinear" in str(cc.table(frame))
