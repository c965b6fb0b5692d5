"""A treatment with more than two values, and two arms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import causalcombo as cc

FORMULA = "y ~ x + [d ~ z]"


@pytest.fixture(scope="module")
def school():
    """An offer adds a year, but only for those who would have 10 or 11."""
    rng, n = np.random.default_rng(0), 3000
    (x, u), z, base = rng.normal(size=(2, n)), rng.integers(2, size=n), rng.integers(9, 13, n)
    d = base + z * np.isin(base, (10, 11)) * (rng.random(n) < np.where(x > 0, 0.9, 0.5))
    data = pd.DataFrame({"x": x, "z": z, "d": d, "y": (d - 10) * (1 + (x > 0)) + base + x + u})
    return data.assign(w=rng.integers(1, 4, n), g=rng.integers(100, size=n), site=np.arange(n) % 5)


def iv(data, instrument, columns):
    x, root = (np.c_[np.ones(len(data)), data[[*columns, name]]] for name in ("d", instrument))
    bread = np.linalg.inv((z := root * data[["w"]].to_numpy()).T @ x)
    scores = z * (data.y.to_numpy() - x @ (found := bread @ z.T @ data.y.to_numpy()))[:, None]
    return found[-1], np.linalg.norm(scores @ bread[-1])


def test_the_candidates_are_the_textbook_ones(school):
    fit = cc.sce(FORMULA, school, method="paper", cov_type="HC0", weights="w")
    expected = [iv(school, "z", []), iv(school, "z", ["x"]), iv(school, "d", ["x"])]
    assert list(fit.candidates.index) == ["iv", "tsls", "at"] and list(fit.params.index) == ["ACR"]
    np.testing.assert_allclose(fit.candidates[["estimate", "se"]], expected, rtol=1e-9)
    drawn = cc.sce(FORMULA, school, method="paper", n_boot=200, weights="w", bias="split")
    np.testing.assert_allclose(drawn.candidates.se, fit.candidates.se, rtol=0.1)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_and_origin_change_nothing(school, unit):
    fit, other = (cc.sce(FORMULA, school.assign(d=d)) for d in (school.d, unit * (school.d + 1e3)))
    for ask in (lambda f: f, lambda f: f.projection("~ x"), lambda f: f.effect_curve()):
        np.testing.assert_allclose(unit * ask(other).conf_int(), ask(fit).conf_int(), rtol=1e-5)
    points = {"x": [-1.0, 1.0]}
    found, expected = (f.effect_curve().predict(points).effect for f in (other, fit))
    np.testing.assert_allclose(unit * found, expected, rtol=1e-4)
    if unit > 1:
        found, expected = (f.effect_curve().targeting().params for f in (other, fit))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_steps_are_those_that_the_offer_moves(school):
    found = cc.sce(FORMULA, school).response_weights()
    assert list(found.params.index) == ["9 to 10", "10 to 11", "11 to 12"]
    assert found.params.sum() == pytest.approx(1)
    assert (np.abs(found.params - [0, 0.5, 0.5]) < 2.5 * found.bse).all()
    bars = found.plot(ax=Figure().subplots()).patches
    assert sum(bar.get_height() * bar.get_width() for bar in bars) == pytest.approx(1)
    step = cc.sce("I(d >= 11) ~ x + [e ~ z]", school.assign(e=school.d), candidates="tsls")
    own = cc.sce(FORMULA, school, candidates="tsls").response_weights().tidy().iloc[1]
    assert (own.estimate, own.se) == pytest.approx((step.effect, step.se))


def test_a_continuous_dose_is_cut(school):
    fit = cc.sce(FORMULA, school.eval("d = d + x / 7"), candidates="tsls")
    assert len(fit.response_weights().params) == 10
    assert len(shares := fit.response_weights(at=[10, 11, 99]).params) == 3
    assert shares.sum() == pytest.approx(1)
    with pytest.raises(cc.DataError, match="has one step"):
        cc.sce(FORMULA, school.eval("d = 1 * (d > 10)"), candidates="tsls").response_weights()


def test_an_offer_that_lowers_some_doses_is_flagged(school):
    data = school.assign(d=school.d - ((school.d == 9) & (school.z == 1) & (school.g < 45)))
    with pytest.warns(cc.CausalComboWarning, match="clearly negative share"):
        cc.sce(FORMULA, data, candidates="tsls").response_weights()


def test_the_questions_weight_people_by_how_far_they_are_moved(school):
    data = school.eval("high = 1 * (x > 0)")
    fit = cc.sce("y ~ x + high + [d ~ z]", data)
    row = fit.profile().loc["high"]
    assert abs(row.compliers - 9 / 14) < 2.5 * row.compliers_se < 0.2
    line = fit.projection("~ high")
    assert (np.abs(line.params - [1, 1]) < 2.5 * line.bse).all()
    assert list(cc.sce(FORMULA, data, by="high").params.index.map(str)) == ["0", "1"]


def test_blocks_and_lost_rows_are_weighted_as_for_two_values(school):
    lost = (school.g < 30) & (school.x > 0)
    data = school.assign(y=school.y.mask(lost), d=school.d.mask(lost), t=1 * (school.d > 10))
    options = {"blocks": "site", "attrition": "~ x", "candidates": "iv", "anchor": "iv"}
    fit, binary = (cc.sce(f"y ~ x + [{d} ~ z]", data, **options) for d in "dt")
    pd.testing.assert_series_equal(fit.weights, binary.weights)
    top, bottom = (
        np.subtract(*(np.average(a[v], weights=fit.weights[a.index]) for _, a in arms))
        for arms in [list(data.dropna().groupby("z"))]
        for v in "yd"
    )
    assert fit.effect == pytest.approx(top / bottom) and fit.nobs == len(data)


def test_cells_give_what_their_people_give(school):
    rows = cc.sce(FORMULA, school.loc[school.index.repeat(school.w)], method="paper")
    cells = cc.sce(FORMULA, cc.Cells(school, count="w"), method="paper")
    pd.testing.assert_frame_equal(cells.candidates, rows.candidates)
    pd.testing.assert_frame_equal(cells.response_weights().tidy(), rows.response_weights().tidy())


def test_ordered_categories_are_steps(school):
    clean, names = cc.sce(FORMULA, school, **(tsls := {"candidates": "tsls"})), list("dcba")
    for levels in ([9, 10, 11, 12], names):
        d = pd.Categorical.from_codes(school.d - 9, levels, ordered=True)
        assert cc.sce(FORMULA, school.assign(d=d), **tsls).effect == pytest.approx(clean.effect)
    with pytest.raises(cc.DataError, match="numbers or an ordered categorical"):
        cc.sce(FORMULA, school.assign(d=d.as_unordered()))


@pytest.mark.parametrize("code", [9, -99])
@pytest.mark.parametrize("name", ["d", "z"])
def test_a_code_for_missing_is_no_dose(school, name, code):
    data = school.eval("d = 1 * (d > 10)")
    data.loc[:9, name] = code
    with pytest.raises(cc.DataError, match=rf"means missing.*as the term I\({name}\)"):
        cc.sce(FORMULA, data)


@pytest.mark.parametrize("code", [99, -9])
def test_a_code_far_from_a_dose_is_refused(school, code):
    data = school.assign(d=school.d.mask(school.index < 30, code))
    with pytest.raises(
        cc.DataError, match=f"is {code} in 30 rows, and otherwise runs from 9 to 12"
    ):
        cc.sce(FORMULA, data)
    assert cc.sce("y ~ [I(d) ~ z]", data.eval("d = d + 9 * z"), candidates="tsls").nobs == 3000


@pytest.mark.parametrize(
    "ask",
    [
        lambda data: cc.sce(FORMULA, data, candidates="tsls").compliance,
        lambda data: cc.sce(FORMULA, data, candidates="tsls").ratio(),
        lambda data: cc.sce(FORMULA, data, candidates="tsls").quantiles(),
        lambda data: cc.sce(FORMULA, data, candidates="ps"),
        lambda data: cc.sce("Surv(w, g > 9) ~ [d ~ z]", data, horizon=2),
    ],
)
def test_what_needs_two_values_says_so(school, ask):
    with pytest.raises(cc.DataError, match=r"treatment with (more than )?two values"):
        ask(school)
