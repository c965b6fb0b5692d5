"""Mistakes in putting unlinked samples together that would give a plausible wrong number."""

import numpy as np
import pytest

import causalcombo as cc


@pytest.fixture(scope="module")
def call(pension):
    eligible, others = pension[pension["e401k"] == 1], pension[pension["e401k"] == 0]

    def late(change=lambda treated: treated, form="treated", right="inc + age", **options):
        options |= {"n_centres": 10}
        treated = change(eligible[eligible["p401k"] == 1])
        if form == "uptake":
            first, options["treatment"] = cc.Regime(eligible, uptake=treated), "p401k"
        else:
            first = cc.Regime(
                eligible, treated=treated, share=eligible["p401k"].mean(), share_n=3637
            )
        options |= {"target": pension, "basis": "linear"}
        return cc.late_2rd(f"nettfa ~ {right}", first, cc.Regime(others), **options)

    return late


def test_consistent_samples_do_not_warn(call):
    assert 10 < call().effect < 15


@pytest.mark.parametrize(
    ("column", "values"), [("inc", lambda t: t["inc"] / 1.6), ("age", lambda t: t["age"] - 10)]
)
def test_treated_rows_in_other_units(call, column, values):
    with pytest.warns(cc.CausalComboWarning, match=f"some values of {column}, regime1.treated"):
        call(lambda treated: treated.assign(**{column: values}))


@pytest.mark.parametrize("factor", [1000, 1 / 12])
def test_treated_rows_beyond_their_population_cannot_be_reweighted(call, factor):
    with pytest.raises(cc.EstimationError, match=r"outside the range of 'inc'.*same units"):
        call(lambda treated: treated.assign(inc=factor * treated["inc"]))


def test_treated_rows_passed_as_uptake(call):
    with pytest.raises(cc.DataError, match=r"Everyone in regime1.uptake is treated.*share=1"):
        call(form="uptake")


def test_a_target_without_covariates(call):
    with pytest.raises(cc.DataError, match="this formula has none"):
        call(right="1")


def test_weights_beside_a_share_are_noted(call):
    fit = call(weights={"regime1.outcomes": np.linspace(1, 1.01, 3637)})
    assert "weighted share" in " ".join(str(fit.summary()).split())
