"""What cells cannot support, and tables that are passed as something they are not."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from sklearn.linear_model import Ridge

import causalcombo as cc
from tests import named

KEYS = ["age", "sex", "z", "d"]
TRIAL = "y ~ age + sex + [d ~ z]"


@pytest.fixture(scope="module")
def table(rows, cells_of):
    return cells_of(rows, KEYS, "y").frame


def first(value):
    return lambda column: column.astype(float).mask(column.index == 0, value)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"n": lambda t: first(np.nan)(t.n)}, {}, "'n' is missing in 1 cell"),
        ({"n": lambda t: first(-1)(t.n)}, {}, "'n' is negative in 1 cell"),
        ({"n": lambda t: first(np.inf)(t.n)}, {}, "no whole number"),
        ({"n": lambda t: t.n / t.n.sum()}, {}, "no whole number in .* weights="),
        ({"n": 0}, {}, "adds up to 0 people"),
        ({"n": lambda t: t.n.astype(str).mask(t.n < 5, "<5")}, {}, "'<5' .* are suppressed"),
        ({}, {"count": "N"}, "no column 'N' .* mean 'n'. Name the counts as count="),
        ({}, {"count": [1, 2]}, "count takes the name of a column"),
        ({}, {"sd": "n"}, "'n' cannot be more than one of"),
        ({}, {"sd": {"yy": "s"}}, "no column 'yy'"),
        ({}, {"sd": 0.5}, "sd takes the name of a column"),
        ({"s": lambda t: first(np.nan)(t.s)}, {"sd": "s"}, "'s' is missing, negative or .* 1 cell"),
        ({"s": lambda t: -t.s}, {"sd": "s"}, "'s' is missing, negative or infinite"),
        ({"d": lambda t: t.age / 50}, {"sd": "s"}, "each cell's share"),
    ],
)
def test_a_bad_table(table, change, options, message):
    with pytest.raises(cc.DataError, match=message):
        named.sce(TRIAL, cc.Cells(table.assign(**change), **options))


@pytest.mark.parametrize("sd", ["s", {"y": "s"}], ids=str)
def test_a_function_of_a_mean(table, sd):
    cells = cc.Cells(table, sd=sd)
    for outcome in ("log(y)", "I(y > 8)", np.log(table.y)):
        with pytest.raises(cc.DataError, match="function of a mean is not the mean"):
            named.nawt("d ~ age", cells, outcome=outcome)
    with pytest.raises(cc.DataError, match="function of a mean is not the mean"):
        cc.late_2rd("sqrt(y) ~ 1", cc.Regime(cells, share=0.5, share_n=500), cc.Regime(cells))
    with pytest.raises(cc.DataError, match="'y' holds the cells' means, so it cannot be a cov"):
        named.nawt("d ~ log(y)", cells, outcome="y")
    with pytest.raises(cc.DataError, match="'y' holds the cells' means, so it cannot be the by"):
        named.nawt("d ~ age", cells, outcome="y", by="I(y > 8)")
    with pytest.raises(cc.DataError, match="'custom1' is your own function"):
        named.sce(TRIAL, cells, candidates=["tsls", lambda y, d, z, x, w: np.median(y)])
    fit = named.sce(TRIAL, cells, cov_type="HC0")
    assert fit.validity.isna().all()
    for call in (
        lambda: fit.profile("~ I(y > 8)"),
        lambda: named.nawt("d ~ age", cells, outcome="y").balance("~ y"),
    ):
        with pytest.raises(cc.DataError, match="'y' holds the cells' means"):
            call()


def test_small_means_need_not_be_rates(rows, cells_of):
    cells = cells_of(rows.assign(y=rows.level * (rows.site == 0) / 2), ["sex", "d"], "y")
    assert cells.frame.y.between(0, 1).all()
    with pytest.raises(cc.DataError, match="Odds need an outcome between 0 and 1"):
        named.nawt("d ~ sex", cells, outcome="y").odds_ratio()


def test_counts_are_not_weights_as_well(table):
    with pytest.raises(cc.DataError, match="count twice"):
        named.sce(TRIAL, cc.Cells(table, sd="s"), weights="n")


@pytest.mark.parametrize(
    ("term", "factor"),
    [("age.rank()", 1), ("age.shift(1, fill_value=20)", 1), ("I((age - np.mean(age))^2)", 1000)],
)
def test_a_term_that_cannot_see_the_counts(table, term, factor):
    cells = cc.Cells(table.assign(n=table.n * factor), sd="s")
    with pytest.raises(cc.DataError, match="cannot see the counts"):
        named.nawt(f"d ~ {term}", cells, outcome="y")


def test_a_learner_on_too_many_people(table):
    cells = cc.Cells(table.assign(n=table.n * 10_000).fillna(0), sd="s")
    with pytest.raises(cc.DataError, match=r"outcome_model needs a row .* 30,000,000"):
        named.nawt("d ~ age", cells, outcome="y", estimator="aipw", outcome_model=Ridge())


def test_joint_needs_the_same_people(rows, study, cells_of):
    def fit(data, outcome="y", **options):
        return named.nawt("d ~ age + sex", data, outcome=outcome, **options)

    groups = rows.groupby([*KEYS, "g"])
    table = groups.agg(
        n=("y", "size"), y=("y", "mean"), s=("y", "std"), v=("level", "mean"), u=("level", "std")
    ).reset_index()
    cells = cc.Cells(table, sd={"y": "s", "v": "u"})
    with pytest.raises(cc.DataError, match="how two outcomes vary together"):
        cc.joint([fit(cells), fit(cells, "v")])
    # A cluster's totals say it all.
    mine = cc.joint([fit(cells, name, cluster="g") for name in ("y", "v")])
    theirs = cc.joint([fit(rows, name, cluster="g") for name in ("y", "level")])
    np.testing.assert_allclose(mine.cov_params(), theirs.cov_params())
    studies = [fit(cells_of(study(seed=seed).query("age < 26"), KEYS, "y")) for seed in (1, 2)]
    for independent in (None, False):
        with pytest.raises(cc.DataError, match="independent=True"):
            cc.joint(studies, independent=independent)
    assert cc.joint(studies, independent=True).nobs == sum(each.nobs for each in studies)


def test_other_frames_pickles_and_later_edits(table):
    frame = table.copy()
    cells = cc.Cells(frame, sd="s")
    frame["n"] *= 2
    fits = [
        named.sce(TRIAL, data, n_boot=50)
        for data in (
            cells,
            cc.Cells(pl.from_pandas(table).lazy(), "n", "s"),
            pickle.loads(pickle.dumps(cells)),
        )
    ]
    assert [fit.se for fit in fits] == approx([fits[0].se] * 3) and fits[0].nobs == 3000
    assert pickle.loads(pickle.dumps(fits[0])).profile().equals(fits[0].profile())
    assert repr(cells).startswith(f"Cells(count='n', sd='s'): 3,000 people in {len(table)} cells")


def said(call, text):
    """Whether the call is refused; it must then be with that text."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
    except cc.DataError as error:
        assert text in str(error)
        return True
    return False


@pytest.mark.parametrize("keys", [["z", "d"], KEYS, [*KEYS, "site"]], ids=len)
@pytest.mark.parametrize("outcome", ["y", "event"])
def test_means_without_sd_and_counts_as_weights_are_refused(rows, cells_of, keys, outcome):
    table, formula = cells_of(rows, keys, outcome).frame, f"{outcome} ~ [d ~ z]"
    options = {"cov_type": "HC0", "candidates": "tsls"}
    for frame in (table, table.drop(columns="s").round(2)):
        assert said(lambda f=frame: named.sce(formula, cc.Cells(f), **options), "no sd=")
        assert said(lambda f=frame: named.sce(formula, f, weights="n", **options), "like counts")
    assert not said(
        lambda: named.sce(formula, cc.Cells(table.assign(s=0), sd="s"), **options), "sd="
    )


@pytest.mark.parametrize("outcome", ["level", "event", "I(level / 3)"])
def test_cells_by_outcome_are_quiet(rows, cells_of, outcome):
    table = cells_of(rows, [*KEYS, "event" if outcome == "event" else "level"]).frame
    formula = f"{outcome} ~ [d ~ z]"
    for frame in (table, table.assign(share=np.linspace(0, 1, len(table)))):
        assert not said(lambda f=frame: named.sce(formula, cc.Cells(f), n_boot=20), "sd=")
    assert said(lambda: named.sce(formula, table, weights="n", n_boot=20), "like counts")


@pytest.mark.parametrize("n", [50, 300, 3000])
def test_whole_survey_weights_and_repeated_rows_are_quiet(study, n):
    rng, sample = np.random.default_rng(n), study(n)
    survey = sample.assign(n=rng.integers(200, 9000, n))
    for frame in (survey, survey[[*KEYS, "y", "n"]]):
        assert not said(
            lambda f=frame: named.nawt("d ~ age", f, outcome="y", weights="n"), "counts"
        )
    repeated = cc.Cells(sample.assign(n=rng.integers(1, 12, n), x=rng.normal(size=n)))
    assert not said(lambda: named.nawt("d ~ x", repeated, outcome="y"), "sd=")


@pytest.mark.parametrize("outcome", ["event", "y"])
@pytest.mark.parametrize("independent", [None, False])
def test_two_outcomes_under_one_name(rows, outcome, independent):
    def fit(values):
        table = values.groupby([rows.sex, rows.d]).agg(["count", "mean", "std"]).reset_index()
        return named.nawt("d ~ sex", cc.Cells(table, "count", "std"), outcome="mean")

    with pytest.raises(cc.DataError, match="how two outcomes vary together"):
        cc.joint([fit(rows[outcome]), fit(rows.z)], independent=independent)


def test_a_slice_whose_outcome_happens_to_be_binary(rows, cells_of):
    rows = rows.assign(y=rows.event * (1 + rows.sex))
    table = cells_of(rows, KEYS, "y").frame

    def fits(frame, wrap):
        parts = frame, frame.query("sex == 0")
        return cc.joint([named.nawt("d ~ age", wrap(part), outcome="y") for part in parts])

    mine, theirs = fits(table, lambda t: cc.Cells(t, sd="s")), fits(rows, lambda r: r)
    assert mine.nobs == theirs.nobs
    np.testing.assert_allclose(mine.cov_params(), theirs.cov_params())


def test_an_sd_that_belongs_to_another_column(rows, table):
    for outcome, message in [
        ("d", "belong to another column"),
        ("n", "count or standard deviation"),
        ("I(y / n)", "count or standard deviation"),
        ("yy", "no column 'yy'"),
    ]:
        with pytest.raises(cc.DataError, match=message):
            named.nawt("z ~ sex", cc.Cells(table, sd="s"), outcome=outcome)
    stated = cc.Cells(table, sd={"y": "s"})
    assert named.nawt("z ~ sex", stated, outcome="d").se == approx(
        named.nawt("z ~ sex", rows, outcome="d").se
    )


@pytest.mark.parametrize("label", ["Total", "All ages", None])
def test_rows_of_totals_are_refused(rows, cells_of, label):
    table = cells_of(rows.assign(age=rows.age.astype(str) + "y"), KEYS, "y").frame
    totals = cells_of(rows, KEYS[1:], "y").frame.assign(age=label)
    with pytest.raises(cc.DataError, match=r"'age' is .* count twice"):
        named.nawt("d ~ sex", cc.Cells(pd.concat([table, totals]), sd="s"), outcome="y")
    stated = table.assign(age=table.age.mask(table.age == "22y", label))
    assert named.nawt("d ~ sex", cc.Cells(stated, sd="s"), outcome="y").nobs == len(rows)


@pytest.mark.filterwarnings("ignore:.y. is missing at different rates")
def test_a_mean_that_is_missing_beside_its_sd_is_refused(table):
    assert table.n[0] > 1 and table.s[0] > 0
    lost = table.assign(y=first(np.nan)(table.y))
    with pytest.raises(cc.DataError, match=f"'y' is missing in 1 cell .* {table.n[0]} peo"):
        named.nawt("d ~ sex", cc.Cells(lost, sd="s"), outcome="y")
    unseen = cc.Cells(lost.assign(s=first(np.nan)(table.s)), sd="s")
    assert named.nawt("d ~ sex", unseen, outcome="y").nobs == table.n[1:].sum()


def test_means_in_other_guises_are_refused(rows, cells_of):
    rates, means = (cells_of(rows, KEYS, name).frame.drop(columns="s") for name in ("event", "y"))
    for frame in (
        rates.assign(y=(100 * rates.pop("event")).round(-1)),
        rates.assign(y=rates.n // 7),
        means.set_index("sex"),
        means.drop(columns="sex"),
    ):
        assert said(lambda f=frame: named.nawt("d ~ age", cc.Cells(f), outcome="y"), "sd=")


def test_clusters_need_neither_sd_nor_counts(rows, cells_of):
    table = cells_of(rows, ["site", "sex", "d"], "y").frame.drop(columns="s")
    options = {"outcome": "y", "cluster": "site", "alpha": 0}
    right = named.nawt("d ~ sex", rows, **options).se
    assert named.nawt("d ~ sex", cc.Cells(table), **options).se == approx(right)
    assert named.nawt("d ~ sex", table, weights="n", **options).se == approx(right)


def test_a_bare_table_beside_cells_is_refused(rows, cells_of):
    both = [
        cc.Regime(c, uptake=c) for c in (cells_of(rows[rows.z == z], KEYS, "y") for z in (1, 0))
    ]
    bare = cells_of(rows, ["age", "sex"]).frame
    for target in (bare, pl.from_pandas(bare)):
        call = partial(cc.late_2rd, "y ~ age + sex", *both, treatment="d", target=target)
        assert said(call, "target has a column 'n'")


def test_rare_rates_as_published(pension, cells_of):
    rows = pension.assign(y=1 * (pension.nettfa > 200))
    table = cells_of(rows, ["e401k", "marr"], "y").frame.round(3)
    mine, theirs = (
        named.nawt("e401k ~ marr", d, outcome="y") for d in (cc.Cells(table, sd="s"), rows)
    )
    assert mine.odds_ratio().effect == approx(theirs.odds_ratio().effect, rel=0.1)


def test_learners_that_need_the_real_outcomes(rows, cells_of):
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    table = cells_of(rows.assign(y=rows.event * rows.y**3), KEYS, "y").frame
    for model in (PoissonRegressor(), LogisticRegression()):
        with pytest.raises(cc.CausalComboError, match="means"):
            named.nawt(
                "d ~ sex",
                cc.Cells(table, sd="s"),
                outcome="y",
                estimator="aipw",
                outcome_model=model,
            )


@pytest.mark.parametrize("giant", [1e8, 2e8, 1e9, 5e9, 1e10])
def test_one_giant_cell(giant):
    table = {"x": [0, 0, 1, 1, 2, 2], "d": [0, 1] * 3, "n": [giant, 300, 200, 100, 50, 150]}
    cells = cc.Cells(table | {"y": [1, 2, 1.5, 3, 2, 2.5], "s": [1.0] * 6}, sd="s")
    fit, plain = (named.nawt("d ~ C(x)", cells, outcome="y", alpha=a) for a in ("auto", 0))
    assert fit.effect == approx((300 * 1 + 100 * 1.5 + 150 * 0.5) / 550)
    assert fit.se == approx(plain.se, rel=0.01)
