"""Arguments, messages, predictions, plots, and data too small or odd to estimate from."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats

import causalcombo as cc
from causalcombo.estimators.late_2rd.methods import METHODS

QUICK = {"n_centres": 15}


@pytest.fixture(scope="module")
def fit(data, regimes):
    def change(frame):
        return frame.assign(**{"$a_b$": np.where(frame.index % 2, "<b>", "R&D")})

    return cc.late_2rd("y ~ x1 + x2 + `$a_b$`", *regimes(data, change=change), **QUICK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treated": True}, "takes a frame"),
        ({"treated": "frame"}, "takes a frame"),
        ({"treated": {}}, "needs share="),
        ({"treated": {}, "share": 31}, r"share must be a number in \(0, 1\]"),
        ({"treated": {}, "share": 0}, r"share must be a number in \(0, 1\]"),
        ({"treated": {}, "share": 0.3, "share_n": 0.5}, "share_n must be a whole number"),
        ({"uptake": {}, "share_n": 10}, "which is not given"),
        ({"uptake": {}, "treated": {}, "share": 0.3}, "not both"),
    ],
)
def test_a_regime_checks_its_arguments(data, arguments, message):
    with pytest.raises(cc.DataError, match=message):
        cc.Regime(data.outcomes1, **arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dwsl"}, "Did you mean 'dwls'"),
        ({"cov_type": "HC1"}, "'HC3', 'HC0', 'bootstrap'"),
        ({"method": "sep", "basis": "linear"}, "needs basis='kernel'"),
        ({"penalty": 1}, "has no penalty="),
        ({"method": "dls", "trim": 0.1}, "has no trim="),
        ({"method": "sep", "trim": 0.7}, "trim must be a number"),
        ({"bandwidth": -1}, "bandwidth must be a number"),
        ({"bandwidth": []}, "bandwidth is empty"),
        ({"bandwidth": {"efect": 1}}, "Did you mean 'effect'"),
        ({"n_centres": 10**6}, "at most 1,000"),
        ({"design": "one-sided"}, "both have treated people"),
        ({"treatment": "d"}, "which neither regime has"),
        ({"weights": "y"}, "no column 'y' in regime1.treated, regime0.treated"),
        ({"weights": {"regime1.outcome": "y"}}, "Did you mean 'regime1.outcomes'"),
        ({"weights": np.ones(4800)}, "which sample each of its values belongs to"),
        ({"weights": pd.Series(np.ones(1200))}, "same index labels for different rows"),
        ({"cluster": {"regime1": np.zeros(1200), "regime0": np.ones(1200)}}, "only one cluster"),
    ],
)
def test_bad_keywords_are_named(data, regimes, options, message):
    with pytest.raises(cc.DataError, match=message):
        cc.late_2rd("y ~ x1", *regimes(data), **options)


def test_regimes_that_are_misdescribed_or_alike_are_refused(data):
    y1, y0, treated = data.outcomes1, data.outcomes0, data.treated1
    one, same = (
        cc.Regime(y1, uptake=data.uptake1),
        cc.Regime(y0, treated=treated, share=0.4, share_n=99),
    )
    cases = [
        (y1, cc.Regime(y0), None, "must be a Regime"),
        (one, cc.Regime(y0), None, "treatment= must name"),
        (one, cc.Regime(y0.assign(d=y0.index < 54)), "d", "'d' is 1 in 54 rows"),
        (
            one,
            cc.Regime(y0, treated=data.uptake0, share=0.5, share_n=99),
            "d",
            "treated people only",
        ),
        (cc.Regime(y1), cc.Regime(y0), None, "Nobody is treated in either"),
        (one, cc.Regime(y1), "d", "same outcome rows"),
        (one, cc.Regime(y0.assign(x1=y0.x1 + 100)), "d", "no value of 'x1' in common"),
        (cc.Regime(y1.assign(y=2), uptake=data.uptake1), cc.Regime(y0.assign(y=2)), "d", "is 2 in"),
    ]
    for regime1, regime0, treatment, message in cases:
        with pytest.raises(cc.CausalComboError, match=message):
            cc.late_2rd("y ~ x1", regime1, regime0, treatment=treatment, **QUICK)
    with pytest.raises(cc.EstimationError, match="do not differ in uptake"):
        cc.late_2rd("y ~ 1", cc.Regime(y1, share=0.4, share_n=99), same)


def test_a_level_that_one_sample_lacks(data):
    def fit(count, **options):
        level = np.where(data.outcomes1.index < count, "North", "South")
        one = cc.Regime(data.outcomes1.assign(g=level), uptake=data.uptake1.assign(g=level))
        zero = cc.Regime(data.outcomes0.assign(g="South"))
        return cc.late_2rd("y ~ x1 + g", one, zero, treatment="d", **QUICK, **options)

    for count, options in ((40, {"method": "dwls"}), (2, {"basis": "linear"})):
        with pytest.raises(
            cc.EstimationError, match=rf"regime0.outcomes has g == 'North' \({count}"
        ):
            fit(count, **options)
    assert fit(2).predict({"x1": [0, 0], "g": ["North", "South"]}).supported.tolist() == [
        False,
        True,
    ]


def test_a_target_beyond_the_samples(data, regimes):
    options = {"basis": "linear", **QUICK}
    with pytest.raises(cc.EstimationError, match=r"No weighting of regime1\.outcomes"):
        cc.late_2rd("y ~ x1", *regimes(data), target=data.target + 10, **options)
    with pytest.warns(cc.CausalComboWarning) as caught:
        wide = cc.late_2rd("y ~ x1", *regimes(data), target=data.target * 10, **options)
    assert "of the target lies outside the range of 'x1'" in str(caught[0].message)
    assert "(not the variances)" in " ".join(str(wide.summary()).split())


def test_warnings_reach_the_caller_and_the_summary(data):
    y1, y0 = data.outcomes1, data.outcomes0
    changing = cc.datasets.simulate_two_regimes(3000, design="sign-changing")
    cases = {
        "barely differ": (
            cc.Regime(y1, uptake=data.uptake0[:600]),
            cc.Regime(y0, uptake=data.uptake0[700:]),
            {},
        ),
        "variance ratio 0.2": (
            cc.Regime(y1, uptake=data.uptake1),
            cc.Regime(y0.assign(x1=2 * y0.x1)),
            {"method": "dls"},
        ),
        "and regime1.uptake": (
            cc.Regime(y1, uptake=data.uptake1.query("x1 > -1")),
            cc.Regime(y0),
            {"method": "dls"},
        ),
        "few rows in regime0": (
            cc.Regime(y1, uptake=data.uptake1),
            cc.Regime(y0[:25]),
            {"cov_type": "HC0"},
        ),
        "design rules out": (
            cc.Regime(changing.outcomes1, uptake=changing.uptake1),
            cc.Regime(changing.outcomes0, uptake=changing.uptake0),
            {"design": "one-experiment"},
        ),
    }
    for message, (one, zero, options) in cases.items():
        with pytest.warns(cc.CausalComboWarning, match=message) as caught:
            fit = cc.late_2rd("y ~ x1", one, zero, treatment="d", **QUICK, **options)
        assert caught[0].filename == __file__ and message in " ".join(str(fit.summary()).split())
        assert fit.predict(data.test).supported.any() == (message != "barely differ")


def test_weights_clusters_and_labels_in_every_form(data, regimes):
    def change(frame):
        return frame.assign(w=1 + frame.index % 3, g=frame.index % 50)

    def labelled(frame):
        return frame.assign(d=np.where(frame.d, "A", "B")) if "d" in frame else frame

    options = {"treatment": "d", "basis": "linear", **QUICK}
    named = cc.late_2rd(
        "y ~ x1", *regimes(data, "uptake", change), weights="w", cluster="g", **options
    )
    columns = change(data.outcomes1)
    by_value = cc.late_2rd(
        "y ~ x1",
        *regimes(data, "uptake", labelled),
        treated="A",
        weights={"regime1": columns.w.to_numpy(), "regime0": columns.w[::-1]},
        cluster=dict.fromkeys(["regime1.outcomes", "regime1.uptake", "regime0"], tuple(columns.g)),
        **options,
    )
    pd.testing.assert_frame_equal(by_value.tidy(), named.tidy())

    # A sample that a dict leaves out has equal weights, and a cluster for each row.
    options = {"treatment": "d"}
    partly = cc.late_2rd(
        "y ~ 1", *regimes(data, "uptake"), cluster={"regime1.outcomes": columns.index}, **options
    )
    assert partly.se == approx(cc.late_2rd("y ~ 1", *regimes(data, "uptake"), **options).se)


def test_predict_keeps_the_index_and_marks_what_it_cannot_support(fit):
    new = pd.DataFrame(
        {"x1": [0, np.nan, 9, 1e60, 0], "x2": 0, "$a_b$": "R&D"}, index=list("edcbe")
    )
    curve, quantile = fit.predict(new, alpha=0.1), stats.t.ppf(0.95, fit.df_resid)
    assert curve.index.equals(new.index) and curve.iloc[1, :5].isna().all()
    assert curve.supported.tolist() == [True, False, False, False, True]
    assert curve.upper.iloc[0] - curve.effect.iloc[0] == approx(quantile * curve.se.iloc[0])
    assert fit.predict(new[:0]).shape == (0, 6)
    with pytest.raises(cc.DataError, match="alpha"):
        fit.predict(new, alpha=95)


def test_every_method_pickles_into_a_new_process(data, regimes, tmp_path):
    pair = (
        cc.Regime(data.outcomes1, treated=data.treated1, share=0.8, share_n=900),
        cc.Regime(data.outcomes0),
    )
    fits = [cc.late_2rd(data.formula, *pair, method=m, n_centres=5, bandwidth=2) for m in METHODS]
    expected = [(fit, str(fit.summary()), fit.predict(data.test)) for fit in fits]
    (tmp_path / "fits").write_bytes(pickle.dumps((data.test, expected)))
    script = (
        "import pickle, sys, pandas as pd; new, fits = pickle.load(open(sys.argv[1], 'rb'))\n"
        "for fit, text, curve in fits:\n"
        "    assert str(fit.summary()) == text\n"
        "    pd.testing.assert_frame_equal(fit.predict(new), curve)"
    )
    subprocess.run([sys.executable, "-c", script, str(tmp_path / "fits")], check=True)


def test_plots_show_the_predictions(fit, data, regimes):
    def draw(result, kind, **options):
        ax = result.plot(kind, Figure().subplots(), **options)
        ax.figure.canvas.draw()
        return ax

    held = {"x1": 0.5, "$a_b$": "<b>"}
    for kind in ("effect", "psd"):
        ax = draw(fit, kind, along="x2", at=held)
        line = next(line for line in ax.lines if line.get_label() in ("effect", "fitted PSD"))
        expected = fit.predict(pd.DataFrame({"x2": line.get_xdata(), **held}))
        assert line.get_ydata() == approx(expected[kind].to_numpy())
        assert "not supported" in ax.get_legend_handles_labels()[1]
        ticks = draw(fit, kind, along="$a_b$").get_xticklabels()
        assert [tick.get_text() for tick in ticks] == ["<b>", "R&D"]
        ax = draw(cc.late_2rd("y ~ 1", *regimes(data)), kind)
        assert ax.get_xlabel() if kind == "effect" else ax.get_ylabel()
    with pytest.raises(cc.DataError, match="along must be one of"):
        draw(fit, "effect", along="age")


def test_progress_bar(data, regimes, capsys):
    for progress in (True, None):
        cc.late_2rd("y ~ x1", *regimes(data), progress=progress, **QUICK)
        assert ("Fitting" in capsys.readouterr().err) == bool(progress)


def test_memory_does_not_grow_with_rows_times_kernels(regimes):
    data = cc.datasets.simulate_two_regimes(40_000, n_test=1)
    tracemalloc.start()
    cc.late_2rd("y ~ x1", *regimes(data), bandwidth=1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 100 * 8


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def frame(uptake):
        n = pick(2, 3, 6, 12, 40, 40, 150, 150)
        x, d = rng.standard_t(2, n), rng.random(n) < uptake
        y = pick(rng.normal(size=n), d * 1.0, np.zeros(n), x**3)
        columns = {"y": y, "d": d, "x": x, "rare": rng.random(n) < 0.1, "k": rng.integers(0, 3, n)}
        return pd.DataFrame(columns | {"w": rng.lognormal(0, 3, n), "g": rng.integers(0, 4, n)})

    def regime(uptake):
        own = frame(uptake)
        treated = {
            "treated": frame(1.0),
            "share": pick(1.0, 0.5, 1e-4),
            "share_n": pick(500, 3, np.inf),
        }
        return pick(
            cc.Regime(own, uptake=own),
            cc.Regime(own, uptake=frame(uptake)),
            cc.Regime(own.drop(columns="d"), **pick(treated, treated, {})),
        )

    pair = regime(pick(0.7, 1.0)), regime(pick(0.0, 0.3))
    options = {
        "method": pick("debiased", "debiased", *METHODS),
        "basis": pick("kernel", "kernel", "linear"),
        "treatment": "d" if any(own.uptake is not None for own in pair) else None,
        "target": pick(None, None, frame(0)),
        "design": pick(None, None, "one-experiment"),
        "bandwidth": pick(None, 1.0, 1e-3, 1e4),
        "weights": pick(None, None, "w"),
        "cluster": pick(None, None, "g", ["g", "k"]),
        "strata": pick(None, None, None, "rare"),
        "cov_type": pick("HC0", "HC3", "bootstrap"),
        "n_centres": pick(1, 8),
        "n_boot": 4,
    }
    return "y ~ " + pick("1", "x", "rare", "x + rare", "x + C(k)", "k"), pair, options


def ends_well(seed):
    """Fit a random case, and say whether it gave numbers rather than one of our errors."""
    formula, pair, options = random_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        try:
            fit = cc.late_2rd(formula, *pair, **options)
        except cc.CausalComboError:
            return False
    curve = fit.predict(pair[0].outcomes)
    assert np.isfinite(np.r_[fit.params, fit.bse]).all() and fit.summary().as_text(), seed
    assert np.isfinite(curve[curve.supported].to_numpy(float)).all(), seed
    return True


def test_tiny_and_degenerate_data_end_in_numbers_or_our_errors():
    assert sum(map(ends_well, range(28))) > 7
