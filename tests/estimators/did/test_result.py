"""The event study, the cohorts and the test of pre-trends, on the castle-doctrine study."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import causalcombo as cc
from tests.estimators.did.studies import study

CASTLE = study("castle")


def fit(data=CASTLE, **options):
    return cc.did("y ~ 1", data, time="year", treatment="post", unit="sid", **options)


FIT = fit()


def test_a_cohort_of_one_state_has_an_estimate_and_no_error():
    cohorts = FIT.cohorts()
    assert cohorts.params.notna().all() and cohorts.params.index.tolist() == [*range(2006, 2011)]
    known = [False, True, True, True, False]
    assert cohorts.bse.notna().tolist() == known
    assert cohorts.conf_int(simultaneous=True)[0].notna().tolist() == known
    assert "At cohort 2006, 2010 the effect rests on one" in cc.table(cohorts).as_text()
    tested = cohorts.t_test("`2007` = `2008`, `2007` = `2006`")
    assert np.isfinite(tested.pvalue).tolist() == [True, False]
    assert 0 < cohorts.wald_test("`2007` = 0, `2008` = 0").pvalue < 1
    with pytest.raises(cc.EstimationError, match="2006 has no error"):
        cohorts.wald_test("`2007` = 0, `2006` = 0")


def test_missing_errors_spoil_no_others_when_joined_pooled_or_saved(tmp_path):
    imputed = 0.01 * CASTLE.poverty * (CASTLE.index % 9 == 0)
    other = fit(CASTLE.assign(y=CASTLE.y + imputed))
    both = cc.joint({"a": FIT, "b": other}, independent=False)
    known = FIT.cohorts().bse.notna().tolist()
    assert both.cohorts().adjusted_pvalues.romano_wolf.notna().tolist() == known * 2
    gap = fit(CASTLE.assign(y=imputed)).cohorts().bse[2007]
    assert both.cohorts().t_test("a: 2007 = b: 2007").sd.item() == pytest.approx(gap)
    assert both.nobs == 550
    pooled = cc.pool([FIT, other]).cohorts()
    assert pooled.conf_int(simultaneous=True)[0].notna().tolist() == known
    for found in (both.cohorts(), pooled):
        again = cc.load(found.save(tmp_path / "fit.json"))
        assert again.summary().as_text() == found.summary().as_text()


def test_two_treated_states_have_few_degrees_of_freedom_in_every_test():
    cohorts = FIT.cohorts()
    assert cohorts.t_test("`2009` = 0").df_denom == pytest.approx(1.1, abs=0.05)
    assert cohorts.t_test("`2009` = 0").pvalue == pytest.approx(cohorts.pvalues[2009])


def test_pre_trends_reject_when_the_band_of_the_leads_leaves_out_zero():
    test, leads = FIT.pre_trends, FIT.event_study(last=-1)
    assert test.df == leads.bse.notna().sum() == 8
    assert test.statistic**0.5 == pytest.approx(leads.tvalues.abs()[leads.pvalues.idxmin()])
    for factor, rejects in ((0.9, False), (1.1, True)):
        band = leads.conf_int(factor * test.pvalue, simultaneous=True)
        assert (band[0] * band[1] > 0).any() == rejects
    assert (
        fit(CASTLE.assign(y=CASTLE.y + 0.1 * CASTLE.year * (CASTLE["first"] > 0))).pre_trends.pvalue
        < 0.01
    )
    assert fit(CASTLE.query("first in [0, 2007] & year >= 2006")).pre_trends is None


def test_tables():
    twfe = smf.ols("y ~ post + C(sid) + C(year)", CASTLE).fit()
    table = cc.table({"DiD": FIT, "TWFE": twfe}, digits=3, rows=["nobs", "pre_trends"]).as_frame()
    assert table.loc["ATT"].tolist() == ["0.017", f"{twfe.params.post:.3f}"]
    assert table.DiD.tolist()[2:] == ["550", f"{FIT.pre_trends.pvalue:.3f}"]
    path = cc.table(FIT.event_study(-2, 1), digits=3, rows=[]).as_frame()
    assert path.index[::2].tolist() == [f"event time = {time}" for time in (-2, 0, 1)]
    assert f"{FIT.pre_trends.pvalue:.3f}" in cc.table(FIT.pre_trends).as_latex()


def test_the_plot_has_every_estimate_both_intervals_and_the_base_period():
    ax, path = FIT.plot(ax=Figure().subplots()), FIT.event_study()
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert lines["Base period"].tolist() == [[-1, 0]]
    assert lines["One unit, no interval"][:, 0].tolist() == [-10, 4]
    assert lines["Estimate"][:, 1] == pytest.approx(path.params[path.bse.notna()])
    for bars, together in zip(ax.collections, (False, True), strict=True):
        drawn = np.array([ends[:, 1] for ends in bars.get_segments() if len(ends)])
        assert drawn == pytest.approx(path.conf_int(simultaneous=together).dropna())


def test_a_few_wide_bands_run_off_the_plot_and_are_marked():
    guns = cc.did("y ~ 1", study("guns"), time="year", treatment="law", unit="state")
    ax, band = guns.plot(ax=Figure().subplots()), guns.event_study().conf_int(simultaneous=True)
    [tips] = (line.get_xdata() for line in ax.lines if line.get_marker() == "^")
    assert tips.tolist() == band.index[band[1] > ax.get_ylim()[1]].tolist() != []
    assert ax.get_ylim()[0] < guns.event_study().params.min()


def test_a_pickle_answers_as_the_fit_does():
    again = pickle.loads(pickle.dumps(fit()))
    assert again.event_study().summary().as_text() == FIT.event_study().summary().as_text()
    assert pickle.loads(pickle.dumps(FIT.cohorts())).params.equals(FIT.cohorts().params)
