"""Spanners, panels, other libraries' columns, files, and a trial's Table 1."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from pytest import approx
from scipy import stats

import causalcombo as cc
from tests import named

DATA = cc.datasets.simulate_noncompliance(1200).eval("y = 20000 * y").eval("old = 1 * (x4 > 0)")
IV = named.sce("y ~ x1 + [d ~ z]", DATA, cov_type="HC0")
ATT = named.nawt("d ~ x1", DATA, outcome="y", method="cb")


def test_spanners_in_every_format():
    table = cc.table({("Men", "IV"): IV, ("Men", "ATT"): ATT, ("R&D", "IV"): IV, "All": IV})
    assert list(table.as_frame().columns) == [
        ("Men", "IV"),
        ("Men", "ATT"),
        ("R&D", "IV"),
        ("", "All"),
    ]
    latex = table.as_latex()
    assert r"\multicolumn{2}{c}{Men} & \multicolumn{1}{c}{R\&D}" in latex
    assert r"\cmidrule(lr){2-3}\cmidrule(lr){4-4}" in latex
    assert re.search(r'<th colspan="2"[^>]*>Men<', table.as_html())
    assert "| Men IV | Men ATT |" in table.as_markdown()
    top, rule, headings = table.as_text().splitlines()[1:4]
    assert rule.index("-") < top.index("Men") < headings.index("ATT")


def test_panels_share_their_columns():
    table = cc.table({"A: all": {"IV": IV, "ATT": ATT}, "B: some": {"IV": IV}}, rows=["nobs"])
    frame = table.as_frame()
    assert frame.loc["B: some"].index.tolist() == ["CACE", "", "N"]
    assert frame.loc["B: some"].loc["N"].tolist() == ["1,200", ""]
    assert r"\multicolumn{3}{l}{\textit{B: some}} \\" in table.as_latex()
    assert "\nB: some\n" in table.as_text()
    with pytest.raises(cc.DataError, match="For panels"):
        cc.table({"A": {"IV": IV}, "B": IV})


def test_other_libraries_share_the_effect_s_row():
    ols = smf.ols("y ~ C(d) + x1", DATA).fit(cov_type="HC1")
    tsls = IV2SLS.from_formula("y ~ 1 + x1 + [d ~ z]", DATA).fit()
    panel = DATA.set_index([DATA.index // 4, DATA.index % 4])
    within = PanelOLS.from_formula("y ~ d + EntityEffects", panel).fit()
    fits = {"OLS": ols, "TSLS": tsls, "FE": within, "sce": IV, "nawt": ATT}
    frame = cc.table(fits, digits=1, intervals=0.9).as_frame()
    assert frame.loc["ATT", "OLS"] == f"{ols.params['C(d)[T.1]']:.1f}"
    assert frame.loc["ATT", "FE"] == f"{within.params['d']:.1f}"
    assert frame.loc["CACE", "TSLS"] == f"{IV.candidates.estimate['tsls']:.1f}"
    assert "[{:.1f}, {:.1f}]".format(*tsls.conf_int(0.9).loc["d"]) in frame["TSLS"].tolist()
    assert frame.loc["Method"].tolist()[:3] == ["OLS", "TSLS", "PanelOLS"]
    assert set(frame.loc["N"]) == {"1,200"} and set(frame.loc["Outcome"]) == {"y"}
    assert "x1" not in frame.index and "x1" in cc.table(fits, terms=["ATT", "x1"]).as_frame().index


def test_a_dummy_for_the_other_level_keeps_its_own_row():
    data = DATA.assign(d=np.where(DATA.d, "a", "b"))
    ours, ols = named.nawt("d ~ 1", data, outcome="y", treated="a"), smf.ols("y ~ d", data).fit()
    frame = cc.table([ours, ols]).as_frame()
    assert frame.loc["ATT", "(2)"] == "" and "d[T.b]" in frame.index


@pytest.mark.filterwarnings("ignore")
def test_pyfixest():
    model = pytest.importorskip("pyfixest").feols("y ~ x1 | d ~ z", DATA, vcov="hetero")
    column = cc.table({"fixest": model, "sce": IV}, digits=2).as_frame()["fixest"]
    assert column["CACE"] == f"{IV.candidates.estimate['tsls']:.2f}" and column["N"] == "1,200"


def test_groups_as_columns():
    groups = named.nawt("d ~ x1", DATA, outcome="y", method="cb", by="old")
    frame = cc.table(groups, groups="columns", rows=["nobs", "equality"]).as_frame()
    assert list(frame.columns) == ["old = 0", "old = 1"]
    assert frame.loc["N"].tolist() == list(map(str, DATA.groupby("old").size()))
    assert frame.iloc[-1, -1] == f"{groups.equality.pvalue:.3f}"
    both = cc.table({"All": ATT, "By age": groups}, groups="columns", labels={"old": "Old"})
    assert list(both.as_frame().columns)[1] == ("By age", "Old = 0")


def test_notes_are_literal_unless_they_are_latex():
    for options in ({}, {"caption": "A"}):
        assert r"\$p\$" in cc.table(IV, notes="$p$", **options).as_latex()
        latex = cc.table(IV, notes=r"$p$ \cite{a_b}", latex_notes=True, **options).as_latex()
        assert r"$p$ \cite{a_b}" in latex


def test_a_repeated_value_stands_once_and_all_numbers_have_separators():
    table = cc.table([IV] * 5, caption="A", extra={"Year": ["1990"] * 5})
    latex = table.as_latex()
    assert latex.count("synthetic") == 1 and r"\small" not in latex.replace(r"\smallskip", "")
    assert f"{IV.effect:,.0f}" in latex and "1990" in latex
    assert table.as_frame().loc["CACE"].tolist() == [f"{IV.effect:.0f}"] * 5


def test_candidates_have_readable_names_and_the_share_has_two():
    text = cc.table(IV.candidates, labels={"iv": "Wald"}).as_text()
    assert "Two-stage least squares" in text and "Wald" in text and "Std. error" in text
    share = IV.first_stage["estimate"]
    assert re.search(f"Complier share, adjusted +{share:.3f}", str(cc.table(IV, rows="compliers")))
    assert re.search(f"Compliers, adjusted: +{share:.1%}", str(IV.summary()))


def test_bounds_as_a_row():
    data = DATA.assign(y=DATA.y.mask(DATA.index % (5 + 4 * DATA.z) == 0))
    fit = named.sce("y ~ [d ~ z]", data, attrition="~ 1", cov_type="HC3")
    column, found = cc.table(fit, rows="bounds", digits=0).as_frame().iloc[:, 0], fit.bounds()
    assert column["Lee bounds"] == f"{found.lower:.0f} to {found.upper:.0f}"
    assert column.iloc[-1] == "[{:.0f}, {:.0f}]".format(*found.conf_int().iloc[0])


def test_saving(tmp_path):
    table = cc.table({"=1+1": IV, "@a": ATT}, labels={"CACE": "-é"}, stars=True, rows=[])
    assert table.save(tmp_path / "t.tex").read_text("utf-8") == table.as_latex() + "\n"
    assert table.save(tmp_path / "t.MD").read_text("utf-8") == table.as_markdown() + "\n"
    assert table.save(str(tmp_path / "t.txt")).read_text("utf-8") == table.as_text() + "\n"
    assert table.as_html() in table.save(tmp_path / "t.html").read_text("utf-8")
    rows = list(csv.reader(table.save(tmp_path / "t.csv").read_text("utf-8").splitlines()))
    assert rows[0] == ["", "'=1+1", "'@a"] and rows[1][0] == "'-é" and rows[2][1][:2] == "'("
    for path, message in (("t.docx", "End it in .tex"), ("none/t.tex", "Cannot write")):
        with pytest.raises(cc.DataError, match=message):
            table.save(tmp_path / path)


def test_a_trial_s_table_is_welch_s_test():
    data = DATA.assign(z=np.where(DATA.z, "Offer", "None"))
    fit = named.sce("y ~ x1 + old + [d ~ z]", data, treated={"z": "Offer"}, cov_type="HC0")
    frame = cc.balance_table(fit).as_frame()
    assert list(frame.columns) == ["Offer", "None", "Difference", "p"]
    assert list(frame.index) == ["x1", "old", "N", "Joint test"]
    for name in ("x1", "old"):
        expected = stats.ttest_ind(*(DATA[name][DATA.z == z] for z in (1, 0)), equal_var=False)
        assert float(frame.p[name]) == approx(expected.pvalue, abs=0.003)
    joint = smf.ols("z ~ x1 + old", DATA).fit().f_pvalue
    assert float(frame.p["Joint test"]) == approx(joint, abs=0.01)


def test_a_trial_s_p_values_respect_blocks_and_clusters():
    rng, g = np.random.default_rng(0), np.arange(1200) // 10
    z = 1 * (g % 6 < np.where(g < 60, 1, 5))
    data = pd.DataFrame({"g": g, "site": g // 60, "z": z, "d": z * (rng.random(1200) < 0.7)})
    data = data.assign(y=rng.normal(size=1200), x=3 * data.site + rng.normal(size=120)[g])
    fit = named.sce("y ~ [d ~ z]", data, blocks="site", cluster="g", cov_type="HC3")
    table = cc.balance_table(fit, terms="~ x + site")
    same = named.nawt("z ~ 1", data, outcome="x", blocks="site", cluster="g", estimand="ATE")
    assert float(table.as_frame().p["x"]) == approx(same.pvalues.iloc[0], abs=0.02)
    assert table.as_frame().p["site"] == "" and "blocks (site) and clusters (g)" in " ".join(
        str(table).split()
    )


def test_a_trial_s_groups_are_panels():
    groups = named.sce("y ~ x1 + [d ~ z]", DATA, by="old", cov_type="HC0")
    alone = cc.balance_table(groups.fits[1]).as_frame()
    assert cc.balance_table(groups).as_frame().loc["old = 1"].equals(alone)
