"""What cells cannot support, and tables that are passed as something they are not."""

import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from pytest import approx

import causalcombo as cc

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
        ({"n": lambda t: t.n.astype(str).mask(t.n < 5, "<5")}, {}, "'n' looks like numbers stored"),
        ({}, {"count": "N"}, "no column 'N' in the table of cells. Did you mean 'n'"),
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
        cc.sce(TRIAL, cc.Cells(table.assign(**change), **options))


@pytest.mark.parametrize("sd", ["s", {"y": "s"}], ids=str)
def test_a_function_of_a_mean(table, sd):
    cells = cc.Cells(table, sd=sd)
    for outcome in ("log(y)", "I(y > 8)", np.log(table.y)):
        with pytest.raises(cc.DataError, match="function of a mean is not the mean"):
            cc.nawt("d ~ age", cells, outcome=outcome)
    with pytest.raises(cc.DataError, match="function of a mean is not the mean"):
        cc.late_2rd("sqrt(y) ~ 1", cc.Regime(cells, share=0.5), cc.Regime(cells))
    with pytest.raises(cc.DataError, match="'y' holds the cells' means, so it cannot be a cov"):
        cc.nawt("d ~ log(y)", cells, outcome="y")
    with pytest.raises(cc.DataError, match="'y' holds the cells' means, so it cannot be the by"):
        cc.nawt("d ~ age", cells, outcome="y", by="I(y > 8)")
    with pytest.raises(cc.DataError, match="'custom1' is your own function"):
        cc.sce(TRIAL, cells, candidates=["tsls", lambda y, d, z, x, w: np.median(y)])
    fit = cc.sce(TRIAL, cells, cov_type="HC0")
    assert fit.validity.isna().all()
    for call in (
        lambda: fit.profile("~ I(y > 8)"),
        lambda: cc.nawt("d ~ age", cells, outcome="y").balance("~ y"),
    ):
        with pytest.raises(cc.DataError, match="'y' holds the cells' means"):
            call()


def test_small_means_need_not_be_rates(rows, cells_of):
    cells = cells_of(rows.assign(y=rows.level * (rows.site == 0) / 2), ["sex", "d"], "y")
    assert cells.frame.y.between(0, 1).all()
    with pytest.raises(cc.DataError, match="Odds need an outcome between 0 and 1"):
        cc.nawt("d ~ sex", cells, outcome="y").odds_ratio()


def test_counts_are_not_weights_as_well(table):
    with pytest.raises(cc.DataError, match="count twice"):
        cc.sce(TRIAL, cc.Cells(table, sd="s"), weights="n")


@pytest.mark.parametrize(
    ("term", "factor"),
    [("age.rank()", 1), ("age.shift(1, fill_value=20)", 1), ("I((age - np.mean(age))^2)", 1000)],
)
def test_a_term_that_cannot_see_the_counts(table, term, factor):
    cells = cc.Cells(table.assign(n=table.n * factor), sd="s")
    with pytest.raises(cc.DataError, match="cannot see the counts"):
        cc.nawt(f"d ~ {term}", cells, outcome="y")


def test_a_learner_on_too_many_people(table):
    cells = cc.Cells(table.assign(n=table.n * 10_000).fillna(0), sd="s")
    with pytest.raises(cc.DataError, match=r"outcome_model needs a row .* 30,000,000"):
        cc.nawt("d ~ age", cells, outcome="y", estimator="aipw", outcome_model="auto")


def test_joint_needs_the_same_people(rows, study, cells_of):
    def fit(data, outcome="y", **options):
        return cc.nawt("d ~ age + sex", data, outcome=outcome, **options)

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
        cc.sce(TRIAL, data, n_boot=50)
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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return any(text in str(each.message) for each in caught)


@pytest.mark.parametrize("keys", [["z", "d"], KEYS, [*KEYS, "site"]], ids=len)
@pytest.mark.parametrize("outcome", ["y", "event"])
def test_means_without_sd_and_counts_as_weights_warn(rows, cells_of, keys, outcome):
    table, formula = cells_of(rows, keys, outcome).frame, f"{outcome} ~ [d ~ z]"
    options = {"cov_type": "HC0", "candidates": "tsls"}
    for frame in (table, table.drop(columns="s").round(2)):
        assert said(lambda f=frame: cc.sce(formula, cc.Cells(f), **options), "no sd=")
        assert said(lambda f=frame: cc.sce(formula, f, weights="n", **options), "like counts")
    assert not said(lambda: cc.sce(formula, cc.Cells(table.assign(s=0), sd="s"), **options), "sd=")


@pytest.mark.parametrize("outcome", ["level", "event", "I(level / 3)"])
def test_cells_by_outcome_are_quiet(rows, cells_of, outcome):
    table = cells_of(rows, [*KEYS, "event" if outcome == "event" else "level"]).frame
    formula = f"{outcome} ~ [d ~ z]"
    for frame in (table, table.assign(share=np.linspace(0, 1, len(table)))):
        assert not said(lambda f=frame: cc.sce(formula, cc.Cells(f), n_boot=20), "sd=")
    assert said(lambda: cc.sce(formula, table, weights="n", n_boot=20), "like counts")


@pytest.mark.parametrize("n", [50, 300, 3000])
def test_whole_survey_weights_and_repeated_rows_are_quiet(study, n):
    rng, sample = np.random.default_rng(n), study(n)
    survey = sample.assign(n=rng.integers(200, 9000, n))
    for frame in (survey, survey[[*KEYS, "y", "n"]]):
        assert not said(lambda f=frame: cc.nawt("d ~ age", f, outcome="y", weights="n"), "counts")
    repeated = cc.Cells(sample.assign(n=rng.integers(1, 12, n), x=rng.normal(size=n)))
    assert not said(lambda: cc.nawt("d ~ x", repeated, outcome="y"), "sd=")
