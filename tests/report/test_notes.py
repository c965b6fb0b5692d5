"""Notes for the reader, advice for the analyst, and pages and plots that keep their shape."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from causalcombo.errors import Caution
from causalcombo.report import Summary, Table
from causalcombo.report.remarks import attributed, for_reader
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")

DATA = cc.datasets.simulate_noncompliance(600, "two-sided", seed=1)
LONG = "Total annual household income from all sources before taxes, in dollars of 2019"


def flat(page):
    return " ".join(str(page).split())


@pytest.fixture(scope="module")
def weak():
    data = DATA.assign(d=DATA.groupby("z").x2.rank(pct=True) < 0.4)
    arms = (cc.Regime(arm, uptake=arm) for arm in (data[data.z == 1], data[data.z == 0]))
    return cc.late_2rd("y ~ 1", *arms, treatment="d", method="dwls")


@pytest.mark.parametrize(
    ("caution", "read"),
    [
        ("The HC0 interval is too short, by 3.5%. Use cov_type='HC3'.", None),
        (
            "site = St. Louis: One row carries the variance. Look for it; fit.influence has it.",
            None,
        ),
        (
            "The share differs between strata, and strata= changes only the error.",
            "between strata.",
        ),
        ("The covariates predict z (p = 0.001). That biases TSLS. Pass x=1.", "biases TSLS."),
    ],
)
def test_a_reader_gets_the_finding_and_no_advice(caution, read):
    found = for_reader(caution)
    assert found.endswith(read) if read else found == caution.rsplit(". ", 1)[0] + "."
    assert for_reader(found) == found


def test_advice_stays_in_the_summary_and_leads_it(weak):
    assert "Notes: [1] The regimes barely differ" in flat(weak.summary())
    assert "anderson_rubin()" in flat(weak.summary())
    for table in (cc.table(weak), cc.table(weak.textbook)):
        for text in (table.as_latex(), table.as_markdown(), table.as_html(), table.as_text()):
            assert "barely differ" in flat(text) and "anderson" not in text
    assert "barely" not in str(cc.table(weak.textbook, cautions=False))


def test_a_remark_that_many_groups_make_is_said_once():
    said = {f"site {j}": [Caution(f"Only {j} rows count."), "Shared."] for j in range(2, 9)}
    notes = attributed(said)
    assert notes == ["All 7, with the figures of site 2: Only 2 rows count.", "Shared."]
    assert isinstance(notes[0], Caution)
    assert len(attributed(dict(list(said.items())[:2]))) == 3


def test_no_summary_is_wider_than_100_columns_or_loses_a_cell():
    frame = pd.DataFrame(np.arange(1000, 1060).reshape(2, 30) + 0.5, [LONG, "b"])
    frame.columns = pd.MultiIndex.from_product([["one", LONG], range(15)])
    page = str(
        Summary(LONG * 2, {"A": LONG * 2, "B": LONG}, [Table(frame, title=LONG * 2)], [LONG])
    )
    assert max(map(len, page.splitlines())) <= 100
    assert all(page.replace(",", "").count(f"{value}.5") == 1 for value in range(1000, 1060))
    data = DATA.rename(columns={"x1": LONG, "y": f"{LONG}, later"})
    fit = named.sce(f"`{LONG}, later` ~ `{LONG}` + [d ~ z]", data, cov_type="HC0")
    assert max(map(len, str(fit.summary()).splitlines())) <= 100


@pytest.mark.parametrize("kind", ["profile", "balance"])
def test_long_labels_are_wrapped_and_leave_room_for_the_plot(kind):
    fit = named.nawt("z ~ x1 + x2 + x3 + x4", DATA, outcome="y")
    if kind == "profile":
        fit = named.sce("y ~ x1 + x2 + x3 + x4 + [d ~ z]", DATA, cov_type="HC0")
    ax = fit.plot(kind, labels={f"x{j}": f"{j} {LONG}" for j in range(1, 5)})
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert ax.get_position().width > 0.45
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
    plt.close(ax.figure)


def test_an_unbounded_interval_is_drawn_to_the_edges_and_tabulated():
    data = DATA.assign(k=DATA.index % 2)
    data["d"] = data.d.where(data.k == 0, 1 * (data.groupby(["z", "k"]).x2.rank(pct=True) < 0.4))
    arms = (cc.Regime(arm, uptake=arm) for arm in (data[data.z == 1], data[data.z == 0]))
    groups = cc.late_2rd("y ~ 1", *arms, treatment="d", by="k")
    ax = groups.plot()
    bounded, unbounded = (segment[:, 0] for segment in ax.collections[0].get_segments())
    assert bounded == pytest.approx(groups.conf_int().iloc[0])
    assert unbounded == pytest.approx(ax.get_xlim())
    assert "(-\u221e, \u221e)" in str(cc.table(groups, intervals=True, stars=True))
    plt.close(ax.figure)
