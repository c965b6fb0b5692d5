"""A fit on cells is the fit on the people behind them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import causalcombo as cc
from tests import named
from tests.cases import in_turn, pairs

KEYS = ["age", "sex", "site", "z", "d", "w", "g", "arm"]
PROPENSITY, TRIAL = "d ~ age + sex", "{} ~ age + sex + [d ~ z]"
SAMPLINGS = [
    {},
    {"weights": "w"},
    {"cluster": "g"},
    {"strata": "site", "weights": "w"},
    {"cluster": ["g", "age"]},
]
quiet = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")


OUTCOMES = ["level", "y", "event"]


@pytest.fixture(scope="module", params=OUTCOMES)
def pair(request, rows, cells_of):
    """An outcome and its cells: counted by its values, as means, and as rates."""
    name = request.param
    return name, cells_of(rows, [*KEYS, name]) if name == "level" else cells_of(rows, KEYS, name)


def assert_same(cells, rows, df=True):
    assert cells.nobs == rows.nobs
    assert_allclose(cells.params, rows.params, rtol=1e-7)
    assert_allclose(cells.cov_params(), rows.cov_params(), rtol=1e-6, atol=1e-14)
    assert not df or cells.df_resid == approx(rows.df_resid, rel=1e-6)


def words(text):
    return sorted(word for word in text.split() if word.strip("=-"))


def test_the_vitamin_a_trial():
    counts = [(0, 0, 1, 74), (0, 0, 0, 11514), (1, 0, 1, 34), (1, 0, 0, 2385), (1, 1, 1, 12)]
    table = pd.DataFrame([*counts, (1, 1, 0, 9663)], columns=["z", "d", "y", "n"])
    fit = named.sce("y ~ [d ~ z]", cc.Cells(table), cov_type="HC0")
    assert list(fit.candidates.loc["iv", ["estimate", "se"]]) == approx(
        [-0.00322804, 0.00115916], abs=5e-9
    )
    assert fit.nobs == 23_682
    drawn = named.sce("y ~ [d ~ z]", cc.Cells(table), n_boot=4000)
    assert drawn.candidates.se["iv"] == approx(0.00115916, rel=0.04)


@quiet
@pytest.mark.parametrize(
    ("sampling", "pair", "cov_type"),
    pairs(SAMPLINGS, OUTCOMES, ["HC3", "HC0"]),
    indirect=["pair"],
    ids=str,
)
def test_every_sampling_design(rows, pair, sampling, cov_type):
    name, cells = pair
    options = {"cov_type": cov_type, **sampling}
    for call in (
        lambda data: named.nawt(PROPENSITY, data, outcome=name, estimand="ATE", **options),
        lambda data: named.sce(TRIAL.format(name), data, **options),
    ):
        # Only HC3's degrees of freedom need the fourth moments that means lack.
        assert_same(call(cells), call(rows), df=name != "y" or "cluster" in sampling)


@pytest.mark.parametrize(
    ("options", "pair"),
    in_turn(
        [
            {"alpha": 0, "estimand": "ATC", "estimator": "ht"},
            {"method": "cb", "estimator": "aipw", "weights": "w"},
            {"method": "both", "estimator": "wls"},
            {"method": "both", "gmm": "cue", "strata": "site"},
            {"method": "both", "cluster": "g"},
            {"method": "kernel", "weights": "w"},
            {"penalty": 30.0, "estimand": "ATE", "combined": True},
            {"estimand": "ATO"},
            {"trim": (0.35, 0.6)},
            {"trim": "optimal", "estimand": "ATE"},
            {"estimator": "aipw", "outcome_model": "poisson"},
            {"by": "sex"},
            {"by": "cut(age, quantile(age, c(0, .5, 1)), include.lowest=TRUE)"},
        ],
        OUTCOMES,
    ),
    indirect=["pair"],
    ids=str,
)
@quiet
def test_the_options_of_nawt(rows, pair, options):
    name, cells = pair
    mine, theirs = (named.nawt(PROPENSITY, data, outcome=name, **options) for data in (cells, rows))
    assert_same(mine, theirs, df=name != "y")
    if "by" in options:
        return
    assert_allclose(mine.ess, theirs.ess)
    assert_allclose(mine.balance("~ scale(site)"), theirs.balance("~ scale(site)"), atol=1e-7)
    assert str(cc.balance_table(mine)) == str(cc.balance_table(theirs))
    if theirs.j_test:
        assert mine.j_test.statistic == approx(theirs.j_test.statistic, rel=1e-5)
    if theirs.alpha_risk is not None:
        assert_allclose(mine.alpha_risk, theirs.alpha_risk, rtol=1e-5, atol=1e-12)


@quiet
@pytest.mark.parametrize(
    ("options", "cov_type"),
    in_turn(
        [
            {"assignment": "~ age + sex"},
            {"blocks": "site"},
            {"blocks": "sex", "cluster": "g"},
            {"blocks": "thin", "weights": "w"},
            {"bias": "shrunk", "max_risk": 1.05},
        ],
        ["HC3", "HC3", "HC0"],
    ),
    ids=str,
)
def test_the_options_of_sce(rows, cells_of, options, cov_type):
    # Some of these blocks have one arm, some a single person in one, and some many in both.
    rows = rows.assign(thin=np.where(rows.age > 25, rows.age * 100 + rows.site * 2 + rows.sex, 0))
    for name, cells in (
        ("level", cells_of(rows, [*KEYS, "thin", "level"])),
        ("y", cells_of(rows, [*KEYS, "thin"], "y")),
    ):
        mine, theirs = (
            named.sce(TRIAL.format(name), data, cov_type=cov_type, **options)
            for data in (cells, rows)
        )
        assert_same(mine, theirs, df=name != "y")
        assert_allclose(mine.candidates.se, theirs.candidates.se, rtol=1e-6)
        assert_allclose(mine.profile("~ site"), theirs.profile("~ site"), 1e-6, 1e-12)


@quiet
@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_missing_outcomes(rows, cells_of, cov_type):
    cells = cells_of(rows, KEYS, "lost")
    for call in (
        lambda data, **o: named.nawt(PROPENSITY, data, outcome="lost", **o),
        lambda data, **o: named.nawt(PROPENSITY, data, outcome="lost", attrition="~ sex + z", **o),
        lambda data, **o: named.nawt("~ sex + z", data, outcome="lost", estimand="AO", **o),
        lambda data, **o: named.nawt("arm ~ age + sex", data, outcome="lost", reference=0, **o),
        lambda data, **o: named.sce(TRIAL.format("lost"), data, **o),
        lambda data, **o: named.sce(TRIAL.format("lost"), data, attrition="~ sex + age", **o),
    ):
        mine, theirs = call(cells, cov_type=cov_type), call(rows, cov_type=cov_type)
        assert_same(mine, theirs, df=False)
        assert tuple(n for n in mine._core.notes if "cell means" not in n) == theirs._core.notes


@quiet
@pytest.mark.parametrize("n", [60, 400, 3000])
def test_summaries_count_people(study, cells_of, n):
    rows = study(n, seed=n)
    rows = rows.assign(age=rows.age.mask(rows.site == 0), level=rows.level.mask(rows.g == 3))
    cells = cells_of(rows, ["age", "sex", "z", "d", "level"])
    for call in (
        lambda data: named.nawt(PROPENSITY, data, outcome="level", missing="indicator"),
        lambda data: named.nawt(PROPENSITY, data, outcome="level", cov_type="HC0", penalty=1.0),
        lambda data: named.sce(TRIAL.format("level"), data, cov_type="HC3"),
        lambda data: named.sce(TRIAL.format("level"), data, cov_type="HC0", attrition="~ sex"),
    ):
        mine, theirs = (call(data).summary().as_text() for data in (cells, rows))
        mine, found = re.subn(r"Cells: +\d+", "", mine)
        # That entry moves the others between the two columns of the head.
        assert found == 1 and words(mine) == words(theirs)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=5)",
        "ns(x, 3)",
        "sex:ns(x, 3)",
        "cr(x, df=4, constraints='center')",
        "poly(x, 3)",
        "scale(x)",
        "scale(x, center=FALSE)",
        "standardize(x)",
        "I(center(x)^2)",
        "I((x - mean(x))^2 / var(x))",
        "I(x / sd(x))",
        "I(x > median(x))",
        "cut(x, quantile(x, c(0, .3, .6, 1)), include.lowest=TRUE)",
        "I(x > median(x[sex == 1]))",
        "I(x > np.median(x))",
        "I((x - x.mean())^2)",
        "np.log(scale(x) + 10)",
    ],
)
def test_terms_learn_from_the_people(rows, cells_of, term):
    rows = rows.assign(x=(rows.age - 20) ** 2 + rows.site / 7)
    cells = cells_of(rows, ["x", "sex", "d"], "y")
    mine, theirs = (named.nawt(f"d ~ {term}", data, outcome="y", alpha=0) for data in (cells, rows))
    assert_same(mine, theirs, df=False)
    columns = ["estimate", "se"]
    pd.testing.assert_frame_equal(mine.propensity[columns], theirs.propensity[columns], rtol=1e-6)


def test_results_by_row_are_results_by_cell(rows, cells_of):
    keys = ["age", "sex", "d"]
    cells = cells_of(rows, keys, "y")
    mine, theirs = (named.nawt(PROPENSITY, data, outcome="y") for data in (cells, rows))
    groups = [rows[key] for key in keys]
    assert mine.weights.index.equals(cells.frame.index)
    assert_allclose(mine.weights, theirs.weights.groupby(groups).mean())
    assert_allclose(mine.propensity_scores, theirs.propensity_scores.groupby(groups).mean())
    assert_allclose(mine.influence, theirs.influence.groupby(groups).sum(), atol=1e-10)
    assert_allclose(mine.ratio().bse, theirs.ratio().bse)
    bounds = (fit.sensitivity(0.05, benchmark="sex").table for fit in (mine, theirs))
    assert_allclose(*(table[["outcome", "treatment", "least", "most"]] for table in bounds))
    for kind in ("balance", "overlap", "weights", "omega"):
        assert mine.plot(kind).has_data()
    bars = (fit.plot("weight_distribution").patches for fit in (mine, theirs))
    assert_allclose(*([bar.get_height() for bar in own] for own in bars))


def test_a_rate_is_known_in_full(rows, cells_of):
    cells = cells_of(rows, KEYS, "event")
    mine, theirs = (named.sce(TRIAL.format("event"), d, cov_type="HC3") for d in (cells, rows))
    assert_allclose(mine.validity, theirs.validity)
    assert_same(mine.odds_ratio(), theirs.odds_ratio())
    options = {"outcome": "event", "estimator": "aipw", "outcome_model": "logit"}
    exact = named.nawt(PROPENSITY, rows, **options)
    assert_same(named.nawt(PROPENSITY, cells, **options), exact)
    rounded = named.nawt(PROPENSITY, cc.Cells(cells.frame.round(4), sd="s"), **options)
    assert rounded.odds_ratio().se == approx(exact.odds_ratio().se, rel=1e-3)


@quiet
def test_learners_and_own_candidates_see_each_person(rows, cells_of):
    from sklearn.tree import DecisionTreeRegressor

    cells, tree = cells_of(rows, [*KEYS, "level"]), DecisionTreeRegressor(min_samples_leaf=100)
    options = {"outcome": "level", "estimator": "aipw", "outcome_model": tree}
    assert_same(named.nawt(PROPENSITY, cells, **options), named.nawt(PROPENSITY, rows, **options))
    options["outcome"] = "y"
    mine, theirs = (named.nawt(PROPENSITY, d, **options) for d in (cells_of(rows, KEYS, "y"), rows))
    assert abs(mine.effect - theirs.effect) < theirs.se / 4 and mine.se == approx(theirs.se, 0.02)

    def medians(y, d, z, x, weights):
        return np.median(y[d == 1] + x[d == 1, 1]) - np.mean(y[d == 0] + x[d == 0, 1])

    options = {"candidates": ["tsls", medians], "n_boot": 30}
    assert_same(*(named.sce(TRIAL.format("level"), data, **options) for data in (cells, rows)))


@quiet
@pytest.mark.parametrize(
    ("sampling", "pair", "cov_type"),
    pairs([{}, {"strata": "site"}, {"cluster": "g"}], OUTCOMES, ["HC3", "HC0"]),
    indirect=["pair"],
    ids=str,
)
def test_joint_results(rows, pair, sampling, cov_type):
    name, cells = pair
    options = {"cov_type": cov_type, **sampling}

    def fits(data):
        young = data[data.age < 24] if data is rows else data.frame.query("age < 24")
        young = young if data is rows else cc.Cells(young, sd=data.sd)
        return cc.joint(
            {
                "all": named.nawt(PROPENSITY, data, outcome=name, **options),
                "young": named.nawt(PROPENSITY, young, outcome=name, **options),
                "trial": named.sce(TRIAL.format(name), data, **options),
            }
        )

    mine, theirs = fits(cells), fits(rows)
    assert_same(mine, theirs, df=name != "y")
    if name != "y":
        assert mine.t_test("all = young").pvalue == approx(theirs.t_test("all = young").pvalue)


@quiet
def test_joint_results_in_blocks(rows, cells_of):
    rows = rows.assign(thin=np.where(rows.age > 25, rows.age * 100 + rows.site * 2 + rows.sex, 0))
    rows["partial"] = rows.site.mask((rows.level == 6) & (rows.age > 24))

    def fits(data):
        formulas = ("level ~ sex + [d ~ z]", "level ~ partial + [d ~ z]")
        return cc.joint([named.sce(f, data, blocks="thin", cov_type="HC3") for f in formulas])

    assert_same(fits(cells_of(rows, [*KEYS, "thin", "partial", "level"])), fits(rows))


@quiet
@pytest.mark.parametrize("sampling", SAMPLINGS[:4], ids=str)
def test_draws_take_people(rows, cells_of, sampling):
    cells = cells_of(rows, ["sex", "z", "d", *sampling.values()], "y")
    for call in (
        lambda **o: named.nawt("d ~ sex", cells, outcome="y", **o),
        lambda **o: named.sce("y ~ sex + [d ~ z]", cells, candidates="tsls", **o),
    ):
        drawn = call(cov_type="bootstrap", n_boot=3000, **sampling)
        assert drawn.se == approx(call(cov_type="HC0", **sampling).se, rel=0.05)


def test_half_samples_take_people(rows, cells_of):
    cells = cells_of(rows, ["sex", "z", "d"], "y")
    options = {"bias": "split", "cov_type": "HC0"}
    mine, theirs = (named.sce("y ~ sex + [d ~ z]", data, **options) for data in (cells, rows))
    assert abs(mine.effect - theirs.effect) < 0.3 * theirs.se


@quiet
@pytest.mark.parametrize("factor", [10**3, 10**9])
def test_any_number_of_people(rows, cells_of, factor):
    table = cells_of(rows, ["age", "sex", "z", "d", "level"]).frame
    large = cc.Cells(table.assign(n=table.n * factor))
    for call, drawn in (
        (lambda data, **o: named.nawt("d ~ np.log(age) + sex", data, outcome="level", **o), {}),
        (
            lambda data, **o: named.sce(TRIAL.format("level"), data, candidates="tsls", **o),
            {"bias": "split"},
        ),
    ):
        small = call(rows, cov_type="HC0")
        for options, tolerance in (
            ({"cov_type": "HC3"}, 1e-4),
            ({"cov_type": "bootstrap", **drawn}, 0.1),
        ):
            fit = call(large, **options)
            assert fit.nobs == factor * len(rows) and fit.effect == approx(small.effect)
            assert fit.se * factor**0.5 == approx(small.se, rel=tolerance)


def test_the_layout_of_the_table_does_not_matter(rows, cells_of):
    table = cells_of(rows, ["age", "sex", "z", "d"], "y").frame
    empty = table.head(3).assign(n=0, y=np.nan, s=np.nan, age=[99, np.nan, 20])
    other = pd.concat([table, empty]).sample(frac=1, random_state=0)
    other = other.assign(y=other.y * 1000 + 1e9, s=other.s * 1000)
    for call in (
        lambda data: named.nawt("d ~ . - z", data, outcome="y", cov_type="bootstrap", n_boot=50),
        lambda data: named.sce(TRIAL.format("y"), data, n_boot=50, bias="split", missing="raise"),
    ):
        one, two = call(cc.Cells(table, sd="s")), call(cc.Cells(other, sd={"y": "s"}))
        assert (two.effect, two.se) == approx((1000 * one.effect, 1000 * one.se), rel=1e-6)
