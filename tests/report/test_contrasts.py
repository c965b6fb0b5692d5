"""What ``t_test`` returns, as a column of a table."""

import pytest
import statsmodels.formula.api as smf

import causalcombo as cc

DATA = cc.datasets.simulate_noncompliance(600).eval("g = x1 > 0")
GROUPS = cc.nawt("z ~ x2", DATA.replace({"g": {True: "high", False: "low"}}), outcome="y", by="g")


def cells(table):
    frame = table.as_frame()
    return list(frame.index), frame.iloc[:, -1].tolist()


def test_a_difference_stands_beside_its_groups():
    test = GROUPS.t_test("low = high")
    table = cc.table({"Groups": GROUPS, "Gap": test}, digits=3, intervals=0.9, rows=["nobs"])
    rows, column = cells(table)
    low, high = test.conf_int(0.1)[0]
    shown = [f"{test.effect[0]:.3f}", f"({test.sd.item():.3f})", f"[{low:.3f}, {high:.3f}]", "600"]
    assert rows[6] == "low - high" and column[6:] == shown and not any(column[:6])


def test_each_hypothesis_is_a_row_less_its_null_value():
    test = GROUPS.t_test("0.5 * high + 0.5 * low = 0, high = 100")
    rows, column = cells(cc.table(test, digits=2, stars=True, rows=[]))
    assert rows[::2] == ["0.5 high + 0.5 low", "high - 100"]
    assert column[2] == f"{GROUPS.params['high'] - 100:.2f}***"


def test_an_inverted_test_keeps_its_interval_and_says_so():
    fit = cc.sce("y ~ x1 + [d ~ z]", DATA.head(80))
    table = cc.table([fit, fit.t_test("CACE = 0")], digits=3, intervals=True, stars=True)
    assert table.as_frame().iloc[:, 0].tolist()[:3] == cells(table)[1][:3]
    assert cc.table(fit.t_test("CACE = 0"), stars=True, rows=[]).as_text() == (
        cc.table(fit, stars=True, rows=[]).as_text()
    )


def test_a_contrast_of_statsmodels():
    model = smf.ols("y ~ x1 + x2", DATA).fit()
    rows, column = cells(cc.table(model.t_test("x1 = x2, x1 = 1"), digits=4))
    assert rows[::2] == ["c0", "c1 - 1"]
    expected = model.params.x1 - model.params.x2, model.params.x1 - 1
    assert column[::2] == [f"{value:.4f}" for value in expected]


def test_a_joint_test_is_refused():
    with pytest.raises(cc.DataError, match="joint test"):
        cc.table(GROUPS.wald_test("high = 0, low = 0"))
