"""Tables and figures as a journal's editor meets them: long labels, unlike units, many rows."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from causalcombo.errors import Caution
from causalcombo.report.escaping import escape_latex
from causalcombo.report.labels import relabel
from causalcombo.report.remarks import attributed, for_paper
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")

LONG = "Annual medical spending, excluding dental and outpatient mental care, in dollars of 1984"
DATA = cc.datasets.simulate_noncompliance(600).eval("cents = 1000 * x3")
DATA = DATA.assign(arm=DATA.index % 3, site=DATA.index % 2)
PANEL = cc.datasets.simulate_adoption().eval("a = id % 2").eval("b = id // 2 % 2")


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def arms():
    return named.nawt("arm ~ x1 + C(site)", DATA, outcome=["y", "cents"], reference=0, alpha=0)


def rows_of(latex):
    return [line.removesuffix(r" \\").split(" & ") for line in latex.splitlines() if " & " in line]


def ticks(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def test_a_long_label_runs_on_beside_the_error(arms):
    rows = rows_of(cc.outcome_table(arms, labels={"y": LONG}).as_latex())
    start = next(j for j, row in enumerate(rows) if row[0].startswith("Annual"))
    stubs = [row[0].removeprefix(r"\quad ") for row in rows[start:-2]]
    assert " ".join(stubs) == LONG and max(map(len, stubs)) < 40
    assert re.fullmatch(r"\(0\.\d+\)", rows[start + 1][2])


def test_long_outcomes_wrap_in_their_columns(arms):
    fits = list(arms.fits.values())
    latex = cc.table(fits, labels={"y": LONG, "cents": LONG.upper()}, caption="Both").as_latex()
    assert max(len(cell) for row in rows_of(latex) for cell in row if "multi" not in cell) <= 30


def test_a_long_table_is_continued_with_its_head_and_whole_rows():
    frame = pd.DataFrame({"Head": map(str, range(120))}, ["row", "", ""] * 40)
    latex = cc.table(frame, caption="Long", label="t", notes="The end.").as_latex()
    pages = latex.split(r"\begin{table}")[1:]
    assert [row[1] for page in pages for row in rows_of(page)[1:]] == list(frame.Head)
    assert all(len(own := rows_of(page)) <= 42 and own[1][0] == "row" for page in pages)
    assert latex.count("Head") == len(pages) == latex.count("(continued)") + 1
    assert latex.count(r"\label") == latex.count("The end.") == pages[-1].count("The end.") == 1


def test_tables_of_levels_name_the_reference_and_head_their_panels(arms):
    for table in (cc.outcome_table, cc.table):
        assert "level of Plan is compared with 0." in str(table(arms, labels={"arm": "Plan"}))
    lines = str(cc.balance_table(arms)).splitlines()
    assert [line for line in lines if "arm = " in line] == ["arm = 1", "arm = 2", "arm = 0"]


def test_notes_take_labels_only_where_a_name_stands():
    labels = {"pay": "U.S. pay", "site": "Site", "arm": "Plan", "age": "Age", "rows": "Lines"}
    said = Caution("pay: For arm = 1: 6% of 'site' lies outside the rows' range of age. Drop it.")
    assert for_paper([said, "A remark."], labels) == [
        "U.S. pay: For Plan = 1: 6% of 'Site' lies outside the rows' range of Age."
    ]
    assert escape_latex("of 'Site', the rows' range") == "of `Site', the rows' range"


def test_a_label_leaves_our_own_phrases_alone():
    labels = {"score": "Marks", "interval": "Gap", "site": "Site"}
    for phrase in ("Principal-score weights", "Propensity score", "with 95% interval"):
        assert relabel(phrase, labels) == phrase
    assert relabel("Effect on score", labels) == "Effect on Marks"
    assert relabel("C(site)[3]", labels) == "Site: 3" and relabel("ATE[3]", labels) == "ATE[3]"


def test_our_frames_have_headings_in_words_and_a_users_do_not():
    fit = named.nawt("z ~ C(arm)", DATA.eval("y = y / 1e4"), outcome="y")
    text = str(cc.table(fit.balance(), labels={"arm": "Plan"}))
    assert "SMD before" in text and "Plan: 1" in text and "_" not in text
    assert f"{fit.se:.7f}" in str(cc.table(fit.tidy()))
    assert "my_se" in str(cc.table(pd.DataFrame({"my_se": [1.0]})))


def test_outcomes_in_unlike_units_each_have_their_digits_and_scale(arms, tmp_path):
    for name, places in (("y", 3), ("cents", 0)):
        line = next(n for n in str(arms.summary()).splitlines() if n.startswith(f"{name}: ATE[1]"))
        assert line.split()[3] == f"{arms.bse[f'{name}: ATE[1]']:.{places}f}"
    for fit in (arms, cc.load(arms.save(tmp_path / "arms.json"))):
        ax = fit.plot()
        widths = [np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()]
        assert max(widths) < 2 * min(widths) and "own scale" in ax.get_xlabel()
        assert (
            ticks(ax.child_axes[0])[-1]
            .lstrip("\u2212")
            .startswith(f"{abs(arms.params.iloc[-1]):.0f} [")
        )


def test_a_remark_of_every_level_of_every_outcome_is_counted_once():
    said = {f"y{j}": [f"All 3, with the figures of arm = 1: It moves by {j}."] for j in range(4)}
    assert attributed(said) == ["All 4, with the figures of y0, arm = 1: It moves by 0."]


def test_event_studies_of_groups_share_an_axis_of_time():
    groups = cc.did("y ~ 1", PANEL, time="year", cohort="first_year", unit="id", by=["a", "b"])
    ax = (studies := groups.event_study(0, 2)).plot(labels={"a": "Sex"})
    line = ax.get_legend_handles_labels()[0][1]
    assert ax.get_legend().get_texts()[1].get_text() == "Sex = 0 and b = 1"
    assert np.round(line.get_xdata()).tolist() == [0, 1, 2]
    assert line.get_ydata() == pytest.approx(studies.fits["0.1"].params.to_numpy())
    assert ticks(groups.plot())[1] == cc.table(groups).as_frame().index[2] == "a = 0 and b = 1"


def test_a_panel_keeps_its_test_in_words_and_gets_advice_that_it_can_follow(tmp_path):
    few = PANEL[PANEL.id.isin(PANEL.query("first_year == 2005").id.unique()[:2])]
    data = pd.concat([few, PANEL[~(PANEL.first_year > 0)]])
    fit = cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id")
    assert str(cc.load(fit.save(tmp_path / "did.json")).pre_trends) == str(fit.pre_trends)
    assert "few clusters" in str(fit.summary()) and "finer" not in str(fit.summary())
    with pytest.raises(cc.DataError, match=r"Use cc.table\(fit.balance\(\)\)"):
        cc.balance_table(fit)


def test_without_covariates_late_2rd_plots_its_own_interval():
    regimes = (cc.Regime(arm, uptake=arm) for _, arm in DATA[:120].groupby("z"))
    fit = cc.late_2rd("y ~ 1", *regimes, treatment="d")
    drawn = fit.plot().collections[0].get_segments()[0][:, 0]
    assert drawn == pytest.approx(fit.conf_int().iloc[0])
