"""The balance table and the plots, against figures worked out here."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import ks_2samp

import causalcombo as cc
from tests.inputs.harness import make_trial

TRIAL = make_trial().assign(
    sex=lambda f: np.where(f.g % 2, "woman", "man"), old=lambda f: f.age > 50
)
FORMULA = "d ~ bs(age, df=4) + income + region + sex + old"
FITS = {"IPW": cc.nawt(FORMULA, TRIAL, alpha=0), "CBPS": cc.nawt(FORMULA, TRIAL, method="cb")}
TREATED, CONTROL = TRIAL[TRIAL.d == 1], TRIAL[TRIAL.d == 0]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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
    weighted = cells(cc.nawt("d ~ age + sex", TRIAL, weights="w", alpha=0))
    repeated = cells(cc.nawt("d ~ age + sex", TRIAL.loc[TRIAL.index.repeat(TRIAL.w)], alpha=0))
    for stage in ("Unweighted", "Weighted"):
        found, expected = (frame[stage].iloc[:2].to_numpy(float) for frame in (weighted, repeated))
        assert found == approx(expected, rel=2e-3, abs=1e-6)


def test_filled_values_are_not_described():
    gappy = TRIAL.assign(age=TRIAL.age.mask(TRIAL.index % 4 == 0))
    frame = cells(cc.nawt("d ~ age", gappy, missing="indicator"))
    seen = gappy.age[gappy.d == 1]
    assert frame.loc["age", ("", "Treated")] == f"{seen.mean():.1f} ({seen.std():.1f})"
    assert frame.loc["age: (missing)", ("", "Treated")].startswith(f"{seen.isna().sum()} (")


def test_designs_that_cannot_stand_together_are_refused():
    for other, message in [
        (cc.nawt("z ~ age", TRIAL), "another treatment"),
        (cc.nawt("d ~ age", TRIAL[:500]), "other rows"),
        (cc.sce("y ~ [d ~ z]", TRIAL, cov_type="HC0"), "weights of nawt fits"),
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
        ax = cc.nawt(FORMULA, TRIAL, estimand="ATE", **options).plot("overlap", scale=scale)
        return np.array([patch.get_data().values for patch in ax.patches[::2]])

    assert bars(alpha=2) == approx(bars(alpha=0))
    assert np.abs(bars(alpha=2)).sum(axis=1) == approx([1, 1])


def test_the_distribution_of_the_weights_has_every_reweighted_row():
    ax = FITS["IPW"].plot("weight_distribution")
    assert sum(bar.get_height() for bar in ax.patches) == len(CONTROL)


def test_names_that_users_know():
    fit = cc.nawt(FORMULA, TRIAL, outcome="y", alpha=0, estimand="ATE")
    assert "two models" not in str(fit.summary())
    assert cc.table(fit).as_frame().loc["Method"].tolist() == ["IPW"]
    atet, att = (cc.nawt(FORMULA, TRIAL, outcome="y", estimand=e) for e in ("ATET", "ATT"))
    pd.testing.assert_series_equal(atet.params, att.params)
