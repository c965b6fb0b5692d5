"""The balance table and the plots, against figures worked out here."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import ks_2samp

import causalcombo as cc
from tests import named
from tests.inputs.harness import make_trial

TRIAL = make_trial().assign(
    sex=lambda f: np.where(f.g % 2, "woman", "man"), old=lambda f: f.age > 50
)
FORMULA = "d ~ bs(age, df=4) + income + region + sex + old"
FITS = {"IPW": named.nawt(FORMULA, TRIAL, alpha=0), "CBPS": named.nawt(FORMULA, TRIAL, method="cb")}
TREATED, CONTROL = TRIAL[TRIAL.d == 1], TRIAL[TRIAL.d == 0]


def cells(fits=FITS, **options):
    return cc.balance_table(fits, digits=6, **options).as_frame()


def test_rows_are_the_variables_with_one_row_for_two_levels():
    frame = cells(labels={"age": "Age", "region": "Region", "North": "N.", "sex[woman]": "Women"})
    regions = ["Region: East", "Region: N.", "Region: South"]
    assert list(frame.index[:7]) == ["Age", "income", *regions, "Women", "old"]
    women = TREATED.sex == "woman"
    assert frame.loc["Women", ("", "Treated")] == f"{women.sum()} ({women.mean():.1%})"
    assert (
        frame.loc["Age", ("", "Control")] == f"{CONTROL.age.mean():.1f} ({CONTROL.age.std():.1f})"
    )
    assert frame.loc["Effective N, control", ("IPW", "SMD")] == f"{FITS['IPW'].ess['control']:.0f}"
    assert list(cells(terms="~ I(age^2) + C(w)").index[:2]) == ["I(age^2)", "w: 1"]


def test_differences_and_distances():
    frame, pooled = cells().loc["age"], cells(standardiser="pooled").loc["age"]
    one, other = TREATED.age, CONTROL.age
    assert float(frame["Unweighted", "SMD"]) == approx(
        (one.mean() - other.mean()) / one.std(), abs=1e-6
    )
    assert float(frame["Unweighted", "KS"]) == approx(ks_2samp(one, other).statistic, abs=1e-6)
    w = FITS["IPW"].weights[CONTROL.index]
    gap = one.mean() - np.average(other, weights=w)
    variance = np.cov(other, aweights=w, ddof=0) * len(w) / (len(w) - 1)
    assert float(frame["IPW", "SMD"]) == approx(gap / one.std(), abs=1e-6)
    assert float(pooled["IPW", "SMD"]) == approx(
        gap / np.sqrt((one.var() + variance) / 2), abs=1e-6
    )
    steps = [(one <= age).mean() - w[other <= age].sum() / w.sum() for age in range(18, 66)]
    assert float(frame["IPW", "KS"]) == approx(np.abs(steps).max(), abs=1e-6)


def test_sampling_weights_are_repeated_rows():
    weighted = cells(named.nawt("d ~ age + sex", TRIAL, weights="w", alpha=0))
    repeated = cells(named.nawt("d ~ age + sex", TRIAL.loc[TRIAL.index.repeat(TRIAL.w)], alpha=0))
    for stage in ("Unweighted", "Weighted"):
        found, expected = (frame[stage].iloc[:2].to_numpy(float) for frame in (weighted, repeated))
        assert found == approx(expected, rel=2e-3, abs=1e-6)


def test_filled_values_are_not_described():
    gappy = TRIAL.assign(age=TRIAL.age.mask(TRIAL.index % 4 == 0))
    frame = cells(named.nawt("d ~ age", gappy, missing="indicator"))
    seen = gappy.age[gappy.d == 1]
    assert frame.loc["age", ("", "Treated")] == f"{seen.mean():.1f} ({seen.std():.1f})"
    assert frame.loc["age: (missing)", ("", "Treated")].startswith(f"{seen.isna().sum()} (")


def test_designs_that_cannot_stand_together_are_refused():
    for other, message in [
        (named.nawt("z ~ age", TRIAL), "another treatment"),
        (named.nawt("d ~ age", TRIAL[:500]), "other rows"),
        (named.nawt("I(1 - d) ~ age", TRIAL), "treated rows are their controls"),
        (named.sce("y ~ [d ~ z]", TRIAL, cov_type="HC0"), "of one sce fit"),
    ]:
        with pytest.raises(cc.DataError, match=message):
            cc.balance_table([FITS["IPW"], other])


def test_the_balance_plot_shows_the_table():
    ax, frame = cc.balance_plot(FITS, labels={"IPW": "Logit"}), cells()
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["Within 0.1", "Unweighted", "Logit", "CBPS"]
    rows = [label.get_text() for label in ax.get_yticklabels()]
    (line,) = (line for line in ax.lines if line.get_label() == "Logit")
    assert line.get_xdata() == approx(frame.loc[rows, ("IPW", "SMD")].to_numpy(float), abs=1e-6)


@pytest.mark.parametrize("scale", ["probability", "logit"])
def test_the_ates_overlap_plot_has_one_score(scale):
    def bars(**options):
        ax = named.nawt(FORMULA, TRIAL, estimand="ATE", **options).plot("overlap", scale=scale)
        return np.array([patch.get_data().values for patch in ax.patches[::2]])

    assert bars(alpha=2) == approx(bars(alpha=0))
    assert np.abs(bars(alpha=2)).sum(axis=1) == approx([1, 1])


def test_the_distribution_of_the_weights_has_every_reweighted_row():
    ax = FITS["IPW"].plot("weight_distribution")
    assert sum(bar.get_height() for bar in ax.patches) == len(CONTROL)


def test_names_that_users_know():
    fit = named.nawt(FORMULA, TRIAL, outcome="y", alpha=0, estimand="ATE")
    assert "two models" not in str(fit.summary())
    assert cc.table(fit).as_frame().loc["Method"].tolist() == ["IPW"]
    atet, att = (named.nawt(FORMULA, TRIAL, outcome="y", estimand=e) for e in ("ATET", "ATT"))
    pd.testing.assert_series_equal(atet.params, att.params)


SETS = [
    TRIAL.assign(age=TRIAL.age.mask(TRIAL.index % 3 == 0, TRIAL.age.to_numpy()[::-1] + j * TRIAL.d))
    for j in range(3)
]


def imputed(**options):
    return [named.nawt("d ~ age + sex", data, outcome="y", **options) for data in SETS]


def numbers(frame):
    return frame.drop(columns="", level=0).iloc[:-3].to_numpy(float)


def test_each_fit_is_measured_on_its_own_covariates():
    fits = imputed(method="cb")
    table = cc.balance_table(fits, digits=6, ks=False)
    assert numbers(table.as_frame())[0, 1:].tolist() == [0, 0, 0]
    assert "differ in their values of age." in " ".join(table.as_text().split())
    assert "fits differ" not in cc.balance_table(FITS).as_text()
    lines = [line for line in cc.balance_plot(fits).lines if line.get_label().startswith("(")]
    assert np.array([line.get_xdata() for line in lines]) == approx(np.zeros((3, 2)), abs=1e-9)


def test_a_pooled_result_has_the_means_over_its_data_sets():
    fits = imputed(alpha=0)
    frame = cells(cc.pool(fits))
    assert numbers(frame) == approx(np.mean([numbers(cells(f)) for f in fits], axis=0), abs=2e-6)
    mean = np.mean([data.age[data.d == 1].mean() for data in SETS])
    assert frame.loc["age", ("", "Treated")].startswith(f"{mean:.1f} ")


def test_groups_and_levels_have_a_panel_each():
    groups = imputed(alpha=0, by="old")
    frame = cells(groups[0], labels={"old": "Over 50"})
    alone = cells(named.nawt("d ~ age + sex", SETS[0][TRIAL.old], alpha=0))
    pd.testing.assert_frame_equal(frame.loc["Over 50 = True"], alone)
    pooled = cells(cc.pool([each.fits[True] for each in groups]))
    pd.testing.assert_frame_equal(cells(cc.pool(groups)).loc["old = True"], pooled)
    assert "old = True: age" in [t.get_text() for t in cc.balance_plot(groups[0]).get_yticklabels()]
    levels = cells(named.nawt("region ~ age", TRIAL, method="cb", reference="East"))
    assert levels.loc[("region = North", "N"), ("", "Level")] == str(
        (TRIAL.region == "North").sum()
    )
    assert float(levels.loc[("region = North", "age"), ("Weighted", "SMD")]) == 0
    with pytest.raises(cc.DataError, match="different groups"):
        cc.balance_table([groups[0], FITS["IPW"]])


def test_rows_are_matched_by_label_and_a_pickle_borrows_only_from_the_same_data():
    first = named.nawt("d ~ age + income", TRIAL, alpha=0)
    expected = cells([first, named.nawt("d ~ age", TRIAL, method="cb")])
    shuffled = named.nawt("d ~ age", TRIAL.sample(frac=1, random_state=0), method="cb")
    for second in (shuffled, pickle.loads(pickle.dumps(shuffled))):
        pd.testing.assert_frame_equal(cells([first, second]), expected)
    with pytest.raises(cc.DataError, match="on other data"):
        cells([first, pickle.loads(pickle.dumps(named.nawt("d ~ age", SETS[1], alpha=0)))])
    weighted = named.nawt("d ~ age", TRIAL, weights="w", alpha=0)
    assert "sampling weights differ" in " ".join(
        cc.balance_table([first, weighted]).as_text().split()
    )
