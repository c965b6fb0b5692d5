"""What every estimator's result promises."""

import html
import pickle
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from statsmodels.iolib.summary2 import summary_col

import causalcombo as cc
from tests import named
from tests.inputs.harness import ESTIMATORS, make_trial

TRIAL = make_trial()
AWKWARD = ["<b>", "a_b", "50%", "R&D", "x^2", "{", "$", r"$\oops$", "[a]|*"]


@pytest.fixture(scope="module")
def fits():
    return [estimator(TRIAL) for estimator in ESTIMATORS]


@pytest.fixture(scope="module")
def awkward():
    names = {"y": "$y_1^{$ & <i>", "age": r"$\age_{$"}
    frame = TRIAL.assign(region=np.resize(AWKWARD, len(TRIAL))).rename(columns=names)
    right, outcome = f"`{names['age']}` + region", f"`{names['y']}`"
    return [
        estimator(frame, right, names["y"] if estimator.name == "nawt" else outcome)
        for estimator in ESTIMATORS
    ]


@pytest.fixture(params=range(3), ids=[estimator.name for estimator in ESTIMATORS])
def which(request):
    return request.param


def test_attributes_agree_with_each_other(fits, which):
    fit = fits[which]
    name = ("ATT", "CACE", "LATE")[which]
    assert fit.params.index[0] == fit.model.exog_names[0] == name
    assert (fit.model.endog_names, fit.nobs) == ("y", len(TRIAL))
    assert (fit.effect, fit.se) == (fit.params[name], fit.bse[name])
    plain = ~fit._inference.inverted
    assert fit.tvalues[plain].to_numpy() == approx((fit.params / fit.bse)[plain])
    assert np.diag(fit.cov_params()) == approx(fit.bse**2)
    tidy = fit.tidy(0.1).set_index("term")
    assert tidy[["lower", "upper"]].to_numpy() == approx(fit.conf_int(0.1).to_numpy())
    assert tidy["pvalue"].to_numpy() == approx(fit.pvalues)
    assert fit.conf_int().loc[name, 0] < tidy.loc[name, "lower"] < fit.effect
    for page in (str(fit.summary()), fit.summary()._repr_html_(), fit._repr_html_(), repr(fit)):
        assert f"{fit.effect:.3f}" in page
    with pytest.raises(cc.DataError, match="alpha must be"):
        fit.conf_int(95)


def test_results_are_immutable_and_hand_out_copies(fits, which):
    fit = fits[which]
    with pytest.raises(AttributeError, match="immutable"):
        fit.effect = 0
    public = [name for name in dir(fit) if not name.startswith("_")]
    tables = [name for name in public if isinstance(getattr(fit, name), pd.Series | pd.DataFrame)]
    for name in tables:
        handed, before = getattr(fit, name), getattr(fit, name).copy(deep=True)
        handed.index.names = ["changed"] * handed.index.nlevels
        handed.iloc[:] = handed.iloc[::-1].to_numpy() if handed.ndim == 1 else handed.iloc[::-1]
        assert getattr(fit, name).equals(before), name
        assert "changed" not in getattr(fit, name).index.names, name


def test_pickles_open_in_a_new_process(tmp_path):
    def half(values):
        return np.sqrt(values) / 2

    arms = [cc.Regime(part, uptake=part) for _, part in TRIAL.groupby("z")][::-1]
    right = "half(age) + bs(income, df=4) + C(region, Sum)"
    fits = [
        named.nawt(f"d ~ {right}", TRIAL, outcome="y", method="both"),
        named.sce(f"y ~ {right} + [d ~ z]", TRIAL),
        cc.late_2rd(f"y ~ {right}", *arms, treatment="d"),
    ]
    (tmp_path / "fits").write_bytes(pickle.dumps((fits, TRIAL.head())))
    show = "print(*(fit.summary() for fit in fits), fits[2].predict(new).round(8))"
    script = f"import pickle; fits, new = pickle.load(open(r'{tmp_path / 'fits'}', 'rb')); {show}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    expected = [*(str(fit.summary()) for fit in fits), str(fits[2].predict(TRIAL.head()).round(8))]
    assert done.stdout == " ".join(expected) + "\n", done.stderr


def test_names_stay_text_in_html_and_latex(awkward):
    for page in [*(fit.summary() for fit in awkward), cc.table(awkward)]:
        tags = set(re.findall(r"</?(\w+)", page.as_html()))
        assert tags <= {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "p"}
        assert "$y_1^{$ & <i>" in html.unescape(page.as_html())
        assert r"\$y\_1\textasciicircum{}\{\$ \& \textless{}i\textgreater{}" in page.as_latex()
        assert not re.search(r"(?<!\\)[%_#]", page.as_latex())


def test_every_plot_is_labelled_and_draws_awkward_names(awkward, which):
    fit = awkward[which]
    for kind in fit._plots:
        _, ax = plt.subplots()
        assert fit.plot(kind, ax=ax) is ax
        assert ax.get_xlabel()
        assert ax.has_data()
        ax.figure.canvas.draw()
    assert fit.plot().figure is not ax.figure
    with pytest.raises(cc.DataError, match="kind must be one of"):
        fit.plot("pie")
    with pytest.raises(cc.DataError, match="no option colour"):
        fit.plot(colour="red")


def test_love_plot_shows_the_balance_table(fits):
    ax = fits[0].plot("balance")
    after = next(line for line in ax.lines if line.get_label() == "After weighting")
    shown = dict(
        zip((label.get_text() for label in ax.get_yticklabels()), after.get_xdata(), strict=True)
    )
    assert shown == fits[0].balance()["smd_after"].to_dict()


def test_summary_col_beside_ols(fits):
    ols = smf.ols("y ~ d", TRIAL).fit()
    text = str(summary_col([ols, *fits], stars=True, info_dict={"N": lambda fit: int(fit.nobs)}))
    for fit in fits:
        assert f"{fit.effect:.4f}" in text
        assert f"({fit.se:.4f})" in text


def test_maketables_beside_ols(fits):
    maketables = pytest.importorskip("maketables")
    cells = maketables.ETable([smf.ols("y ~ d", TRIAL).fit(), *fits]).df.to_string()
    for fit in fits:
        assert f"{fit.effect:.3f}".rstrip("0") in cells
        assert fit.params.index.name is None


def test_table_of_mixed_fits(fits):
    table = cc.table(
        dict(zip(["IPW", "SCE", "2RD"], fits, strict=True)),
        labels={"y": "Earnings", "N": "Rows", "age": "Age"},
        digits=2,
        stars=True,
        terms=["ATT", "CACE", "LATE", "age"],
        extra={"Controls": ["Yes", "No", 3]},
    )
    frame = table.as_frame()
    assert list(frame.index[:8]) == ["ATT", "", "CACE", "", "LATE", "", "Age", ""]
    assert frame.iloc[:2, 0].tolist() == [f"{fits[0].effect:.2f}***", f"({fits[0].se:.2f})"]
    assert frame.loc["ATT", "SCE"] == ""
    assert frame.loc["Outcome"].tolist() == ["Earnings"] * 3
    assert frame.loc["Rows"].tolist() == ["900"] * 3
    assert frame.loc["Effective N", "IPW"] == "{:.0f} + {:.0f}".format(*fits[0].ess)
    assert frame.loc["Standard error"].tolist() == [fit.cov_type for fit in fits]
    assert frame.loc["Controls"].tolist() == ["Yes", "No", "3"]
    assert f"{fits[0].effect:.2f}$^{{***}}$" in table.as_latex()
    assert table.as_markdown().startswith(
        "|  | IPW | SCE | 2RD |\n| :-- | --: | --: | --: |\n| ATT"
    )
    assert "*" not in cc.table(fits).as_text()


def test_balance_and_candidate_tables_export_the_same_way(fits):
    for frame in (fits[0].balance(), fits[1].candidates):
        table = cc.table(frame, digits=2, title="A & B")
        pd.testing.assert_frame_equal(table.as_frame(), frame)
        for text in (table.as_text(), table.as_html(), table.as_markdown(), table.as_latex()):
            assert f"{frame.iloc[0, 0]:.2f}" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["ATE"]}, "Did you mean"),
        ({"rows": ["obs"]}, "Did you mean 'nobs'"),
        ({"extra": {"a": [1]}}, "each of the 3 fits"),
        ({"labels": ["a", "b", "c"]}, "pass a dict of fits"),
        ({"fits": []}, "at least one"),
        ({"fits": [1.0]}, "takes the results of causalcombo"),
    ],
)
def test_table_errors(fits, options, message):
    with pytest.raises(cc.DataError, match=message):
        cc.table(**{"fits": fits} | options)


def test_a_pickle_of_another_version_says_so(fits, monkeypatch):
    stored = [pickle.dumps(fit) for fit in fits]
    monkeypatch.setattr("causalcombo.report.result.__version__", "9.0.0")
    for each in stored:
        with pytest.raises(cc.CausalComboError, match=rf"{cc.__version__}, and 9\.0\.0"):
            pickle.loads(each)
