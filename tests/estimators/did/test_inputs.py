"""Data as they come give the clean frame's result, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import causalcombo as cc

DATA = cc.datasets.simulate_adoption(120)
FIRST = DATA.first_year.where(DATA.first_year > 0)


def fit(data=DATA, formula="y ~ 1", **options):
    given = {} if "treatment" in options else {"cohort": "first_year"}
    return cc.did(formula, data, **{"time": "year", "unit": "id", **given, **options})


def numbers(found):
    parts = found, found.event_study(), found.cohorts()
    return np.concatenate([np.r_[part.params, part.bse] for part in parts])


CLEAN = numbers(fit())


def both(function):
    return DATA.assign(year=function(DATA.year), first_year=function(FIRST))


def months(years):
    """From November 2019, so across a new year and a short month."""
    count = (years - 2001 + 10).fillna(0).astype(int)
    dates = pd.to_datetime({"year": 2019 + count // 12, "month": count % 12 + 1, "day": 1})
    return dates.where(years.notna())


QUARTERS = ["Q42010", "Q1 2011", "2011q2", "2011-Q3", "2011 Q4", "2012Q1"]
SEASON = pd.CategoricalDtype([11, 12, 1, 2, 3, 4], ordered=True)
WAVES = pd.CategoricalDtype(["pilot", "baseline", "one", "two", "three", "four"], ordered=True)
SPELLINGS = {
    "NaN for never": lambda: DATA.assign(first_year=FIRST),
    "infinity for never": lambda: DATA.assign(first_year=FIRST.fillna(np.inf)),
    "a far year for never": lambda: DATA.assign(first_year=FIRST.fillna(10_000)),
    "a word for never": lambda: DATA.assign(first_year=FIRST.astype(object).fillna("Never")),
    "nullable": lambda: both(lambda years: years.astype("Int64")),
    "text": lambda: DATA.astype({"year": str, "first_year": str, "id": str}),
    "categories": lambda: DATA.astype(dict.fromkeys(["year", "first_year", "id"], "category")),
    "from zero": lambda: both(lambda years: years - 2001).fillna(0),
    "around zero": lambda: both(lambda years: years - 2003),
    "single precision": lambda: both(lambda years: (2000 + (years - 2001) / 12).astype("float32")),
    "dates": lambda: both(months),
    "a far date for never": lambda: both(lambda years: months(years).astype("M8[s]")).fillna(
        pd.Timestamp("9999-12-31")
    ),
    "month ends": lambda: both(lambda years: months(years) + pd.offsets.MonthEnd()),
    "time zones": lambda: both(lambda years: months(years).dt.tz_localize("Europe/Paris")),
    "date objects": lambda: both(lambda years: months(years).dt.date),
    "periods": lambda: both(lambda years: months(years).dt.to_period("M")),
    "written dates": lambda: both(lambda years: months(years).dt.strftime("%Y-%m-%d")),
    "Stata's months": lambda: both(lambda years: months(years).dt.strftime("%Ym%m")),
    "numbered months": lambda: both(lambda y: months(y).dt.strftime("%Y%m").astype(float)).fillna(
        0
    ),
    "quarters": lambda: both(lambda y: y.map(dict(enumerate(QUARTERS, 2001)))),
    "numbered quarters": lambda: both(lambda y: 20104 + (y - 2001) + 6 * np.ceil((y - 2001) / 4)),
    "decimal quarters": lambda: both(
        lambda y: (20104 + y - 2001 + 6 * np.ceil((y - 2001) / 4)) / 10
    ),
    "months in their order": lambda: both(
        lambda y: months(y).dt.month.astype("Int64").astype(SEASON)
    ),
    "weeks": lambda: both(lambda y: pd.Timestamp("2020-12-16") + pd.to_timedelta(y - 2001, "W")),
    "waves": lambda: both(lambda y: y.map(dict(enumerate(WAVES.categories, 2001))).astype(WAVES)),
    "shuffled": lambda: DATA.sample(frac=1, random_state=0).set_axis([7] * len(DATA)),
    "polars": lambda: pl.from_pandas(both(months)).lazy(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_result(name):
    data = SPELLINGS[name]()
    for found in (fit(data), fit(data, treatment="treated")):
        assert numbers(found) == pytest.approx(CLEAN)
        assert found.event_study().params.index.tolist() == [-4, -3, -2, 0, 1, 2, 3]


def test_dates_name_their_cohorts_and_their_steps():
    found = fit(both(months))
    assert found.cohorts().params.index.tolist() == ["2020-01-01", "2020-03-01"]
    assert found.plot().get_xlabel() == "Months since treatment"
    # A month that nobody was seen in still counts.
    gap = fit(both(months)[(DATA.year != 2004) & (DATA.first_year != 2005)])
    assert gap.event_study().params.index.tolist() == [-2, 0, 2, 3]


def test_units_that_are_treated_throughout_are_left_out_and_counted():
    always = DATA[DATA.id < 7].assign(id=DATA.id + 500, first_year=1990, treated=1, y=50.0)
    late = DATA.query("first_year == 2003 & year > 2003").head(3).assign(id=999)
    data = pd.concat([always, DATA, late])
    for found in (fit(data), fit(data, treatment="treated")):
        assert numbers(found) == pytest.approx(CLEAN) and found.nobs == len(DATA)
        assert "treated throughout: 8 units, with 45 rows" in found.summary().as_text()


def test_a_panel_with_gaps_compares_the_units_seen_in_both_periods():
    data = DATA.assign(y=DATA.y.mask(np.random.default_rng(0).random(len(DATA)) < 0.2))
    wide, first = data.pivot(index="id", columns="year", values="y"), FIRST.groupby(DATA.id).max()
    effects = []
    for cohort, year in [(g, t) for g in (2003, 2005) for t in range(g, 2007)]:
        change = wide[year] - wide[cohort - 1]
        effects += list((change[first == cohort] - change[~(first <= year)].mean()).dropna())
    found = fit(data, treatment="treated")
    assert found.effect == pytest.approx(np.mean(effects))
    assert numbers(fit(data.dropna())) == pytest.approx(numbers(found))
    total = data.dropna().treated.sum()
    assert f"leaves out {total - len(effects)} of {total} rows" in found.summary().as_text()


def test_a_treatment_that_starts_in_a_gap_is_not_dated():
    hidden = (DATA.id < 20) & (DATA.year == DATA.first_year)
    found = fit(DATA[~hidden], treatment="treated")
    dated = fit(DATA[(DATA.id >= 20) | (DATA.treated == 0)])
    assert found.event_study(0).tidy().to_numpy() == pytest.approx(dated.event_study(0).tidy())
    assert "started in a gap" in found.summary().as_text()


def test_weights_are_repeated_units_and_cells_are_their_rows():
    twice = DATA[DATA.id % 3 == 0]
    weighted = fit(DATA.assign(w=1 + (DATA.id % 3 == 0)), weights="w", cov_type="HC0")
    repeated = pd.concat([DATA, twice.assign(id=-1 - twice.id)]).eval("home = abs(id + (id < 0))")
    assert numbers(weighted) == pytest.approx(
        numbers(fit(repeated, cluster="home", cov_type="HC0"))
    )
    rows = DATA.assign(y=DATA.y.round())[["year", "first_year", "y"]]
    cells = cc.Cells(rows.value_counts().reset_index(), count="count")
    assert numbers(fit(cells, unit=None)) == pytest.approx(numbers(fit(rows, unit=None)))


def test_cross_sections_take_their_cohorts_from_the_clusters():
    people = pd.concat([DATA, DATA.assign(y=DATA.y + DATA.x**2)])
    found = fit(people, unit=None, treatment="treated", cluster="id")
    assert numbers(found) == pytest.approx(numbers(fit(people, unit=None, cluster="id")))
    means = people.groupby(["id", "year"], as_index=False).mean()
    assert numbers(found) == pytest.approx(numbers(fit(means)))


def test_cross_sections_say_what_they_assume():
    def said(data, **options):
        return " ".join(fit(data, unit=False, **options).summary().as_text().split())

    assert "every row as independent" in said(DATA) and "sizes change" not in said(DATA)
    early = DATA.query("first_year == 2005 & year < 2003")
    assert "sizes change over time" in said(pd.concat([DATA, *[early] * 9]))
    assert "0 is taken to mean never" in said(SPELLINGS["from zero"]())
    joined = DATA[(DATA.treated == 1) | (DATA.first_year == 0) | (DATA.id > 30)]
    with pytest.warns(cc.CausalComboWarning, match="not seen before their treatment"):
        said(joined, cluster="id")
    assert "not seen before" not in said(DATA.eval("psu = id + 1000 * year"), cluster="psu")


def test_strata_centre_the_clusters_within_them():
    found = fit(DATA.eval("region = id % 4"), strata="region", cov_type="HC0")
    parts = fit(cov_type="HC0").influence.ATT.dropna().groupby(np.arange(120) % 4)
    assert found.se == pytest.approx(np.sqrt((parts.var() * parts.size()).sum()))


def test_groups_are_fitted_apart_whether_or_not_they_share_units():
    groups = fit(DATA.eval("g = id % 2"), by="g")
    assert groups.params[1] == pytest.approx(fit(DATA[DATA.id % 2 == 1]).effect)
    assert groups.nobs == len(DATA) and len(groups.event_study().params) == 14
    stacked = pd.concat([DATA.assign(g="a"), DATA.assign(g="b", y=2 * DATA.y)], ignore_index=True)
    assert fit(stacked, by="g").t_test("b = a").sd.item() == pytest.approx(fit().se)


def changed(row, **values):
    return DATA.assign(**{k: DATA[k].mask(DATA.index == row, v) for k, v in values.items()})


ROW = int(DATA.query("first_year == 2003 & year == 2005").index[0])
WHO = f"id {DATA.id[ROW]} at year"
REFUSALS = [
    (changed(ROW, treated=0), {"treatment": "treated"}, f"off for {WHO} 2005, though it was on"),
    (changed(ROW, first_year=2005), {}, f"changes within a unit, as for {WHO}"),
    (changed(ROW, year=2004), {}, f"several rows for {WHO} 2004"),
    (changed(ROW, treated=0.5), {"treatment": "treated"}, "two values"),
    (DATA[DATA.year != DATA.first_year], {"treatment": "treated"}, "always starts in a gap"),
    (DATA, {"cohort": "treated"}, "use treatment="),
    (DATA, {"by": "year > 2003"}, "by= changes within a unit"),
    (DATA, {"cluster": "year"}, "must hold whole units"),
    (DATA, {"treatment": "treated", "unit": None}, "who among the untreated"),
    (DATA, {"treatment": "treated", "cohort": "first_year"}, "one of cohort="),
    (DATA, {"formula": "y ~ x + C(year)"}, "reads the time"),
    (DATA, {"cov_type": "bootstrap"}, "no bootstrap"),
    (changed(ROW, year=np.nan), {"missing": "raise"}, r"missing values \(year 1\)"),
    (DATA.assign(first_year=DATA.first_year.mask(DATA.id == 0)), {}, "never or unknown"),
    (both(lambda years: years - 2003).fillna(0), {}, "may mean never or be a time"),
    (both(lambda years: months(years).dt.strftime("%d/%m/%Y")), {}, "does not say when"),
    (DATA.assign(year=months(DATA.year)), {}, "no time like those of 'year'"),
    (both(months).assign(first_year=months(FIRST) + pd.Timedelta(days=14)), {}, "falls within"),
    (DATA.assign(first_year=2003 * (DATA.id == 5)), {}, "one treated cluster, 5"),
    (DATA.assign(first_year=2003 * (DATA.id != 5)), {}, "one control cluster, 5"),
    (DATA.assign(c=DATA.id.mask(DATA.first_year > 0, -1)), {"cluster": "c"}, "one treated cluster"),
    (DATA[DATA.first_year > 0], {"comparison": "never"}, "Nobody is never treated"),
    (DATA[DATA.first_year == 2003], {}, "No cohort has controls"),
    (DATA[DATA.first_year == 0], {}, "Nobody is seen both before and after"),
    (DATA.assign(first_year=FIRST.fillna(-99)), {}, "-99, which may mean never or long ago"),
    (both(lambda y: y - 2001).fillna(0).replace({"first_year": {4: 99}}), {}, "never or be a time"),
    (DATA.drop(ROW), {"unit": None, "cluster": "id"}, "as in a panel"),
    (DATA, {"unit": None, "cluster": "id", "formula": "y ~ x"}, "pass unit='id'"),
    (DATA.assign(y=3), {}, "is 3 in all 720 rows"),
    (DATA.assign(first_year=1990), {}, "Everyone is treated"),
]


@pytest.mark.parametrize(("data", "options", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusals(data, options, message):
    with pytest.raises(cc.CausalComboError, match=message):
        fit(data, **options)
