"""What shares a row of a table, the rows of composite results, and the cautions below."""

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests import named
from tests.combining.test_composite import LATE, NAWT, SCE, SETS, TRIAL, imputed
from tests.inputs.harness import flat


def text(table):
    return " ".join(table.as_text().split())


def test_groups_of_two_variables_never_share_a_row():
    fits = [NAWT(TRIAL, "income", by=by) for by in ("old", "odd")]
    frame = cc.table(fits, labels={"old": "Over 40"}, rows=[]).as_frame().iloc[::2]
    assert list(frame.index) == ["Over 40 = 0", "Over 40 = 1", "odd = 0", "odd = 1"]
    assert (frame == "").to_numpy().tolist() == [[False, True]] * 2 + [[True, False]] * 2
    assert list(cc.table(fits, terms=["odd = 1"], rows=[]).as_frame().index) == ["odd = 1", ""]
    words = TRIAL[["old", "odd"]].map(["no", "yes"].__getitem__)
    fits = [NAWT(TRIAL.assign(**words), "income", by=by) for by in ("old", "odd")]
    assert "odd = yes" in cc.table(fits).as_frame().index
    assert "yes" in cc.table(fits[0]).as_frame().index


def test_a_row_of_unlike_effects_says_how_they_differ():
    data = TRIAL.assign(arm=np.where(TRIAL.d, "drug", "placebo"))

    def fit(treatment, **options):
        return named.nawt(f"{treatment} ~ age", data, outcome="y", **options)

    codings = [fit("arm", treated=arm) for arm in ("drug", "placebo")]
    references = [fit("region", reference=level) for level in ("East", "North")]
    for fits, row, expected in [
        ([fit("d"), fit("z")], "Treatment", ["d", "z"]),
        (codings, "Treatment", ["arm (drug against placebo)", "arm (placebo against drug)"]),
        (references, "Treatment", ["region (against East)", "region (against North)"]),
        ([fit("d", by="odd", estimand=e) for e in ("ATT", "ATE")], "Estimand", ["ATT", "ATE"]),
    ]:
        assert cc.table(fits).as_frame().loc[row].tolist() == expected
        assert f"differs between columns: (1), {expected[0]};" in text(cc.table(fits, rows="nobs"))
    assert "reatment" not in text(cc.table([fit("d"), fit("d", alpha=0), cc.pool(imputed())]))


def test_groups_have_their_fits_rows():
    rows = ["first_stage", "compliers", "control_mean", "tsls", "anderson_rubin"]
    groups = imputed(SCE, by="odd")[0]
    frame, alone = (cc.table(f, rows=rows, digits=3).as_frame() for f in (groups, groups.fits[1]))
    for name in alone.index[2:].drop(""):
        assert frame.loc[f"{name}, odd = 1"].item() == alone.loc[name].item()


def test_doubt_about_the_synthetic_estimate_travels():
    # In one group, this shift puts zero between the upper limits of the estimate and its anchor.
    shifted = [data.assign(y=data.y - 2.46 * data.d) for data in SETS[:2]]
    groups = [SCE(data, "age + income", cov_type="HC3", by="odd") for data in shifted]
    said = "odd = 0: The estimate is significant at 5% and tsls by itself is not"
    for whole in (groups[0], cc.pool(groups)):
        assert said in flat(whole) and said in text(cc.table(whole))
        assert "odd = 1: The estimate" not in flat(whole)
    assert "by itself" not in flat(groups[0].precision_weighted())


def test_pooled_rows_are_those_of_the_pooled_answers():
    groups, rows = imputed(SCE, by="odd"), ["compliers", "first_stage", "intention_to_treat"]
    frame = cc.table(cc.pool(groups), rows=rows, digits=3).as_frame().iloc[:, 0]
    one = cc.pool([each.fits[1] for each in groups])
    assert frame["Complier share, odd = 1"] == f"{one.first_stage.estimate:.3f}"
    assert frame["First-stage F, odd = 1"] == f"{one.first_stage.F:.1f}"
    estimate, se = one.adjusted_intention_to_treat
    assert frame.iloc[-2:].tolist() == [f"{estimate:.3f}", f"({se:.3f})"]
    sizes = np.mean([fit.ess for fit in imputed()], axis=0)
    assert "{:.0f} + {:.0f}".format(*sizes) in text(cc.table(cc.pool(imputed()), rows="ess"))


def test_an_error_that_is_only_rounding_sets_no_digits():
    frame = imputed(SCE)[0].profile("~ odd")
    usual = cc.table(frame).as_frame()
    frame["always_takers_se"] = 3e-18
    pd.testing.assert_series_equal(cc.table(frame).as_frame().iloc[0], usual.iloc[0])
    assert "odd = 1: age" in cc.table(imputed(SCE, by="odd")[0].profile()).as_frame().index


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_cautions_travel_and_sound_fits_add_none():
    wild = [data.assign(y=data.y + 1e4 * j * (data.index == 3)) for j, data in enumerate(SETS[:3])]
    groups, old = [NAWT(data, "income", by="old") for data in wild], TRIAL.old[3]
    said = f"old = {old}: One row, 3, carries"
    for fit in (groups[1], groups[1].precision_weighted(), cc.combine(groups[1], anchor=1 - old)):
        assert said in flat(fit) and said in text(cc.table(fit))
    pooled, said = cc.pool(groups), f"In 2 of the 3 data sets, as in set 2: {said}"
    assert said in flat(pooled) and text(cc.table(pooled)).count("One row") == 1
    assert "Pooled: In 2" in text(cc.table({"Pooled": pooled, "Sound": groups[0]}))
    assert "One row" in text(cc.table(NAWT(wild[1], "income", "I(y + 999)", by="old").ratio()))
    assert "One row" in text(pooled.sensitivity()) and "One row" in text(cc.balance_table(pooled))
    for quiet in (cc.table(pooled, cautions=False), cc.table([groups[0], cc.pool(imputed())])):
        assert text(quiet).endswith("= Standard errors in brackets.")


def test_a_caution_of_late_2rd_reaches_the_table():
    with pytest.warns(cc.CausalComboWarning) as caught:
        fit = LATE(TRIAL.assign(z=TRIAL.odd), "age")
    for warning in caught:
        assert str(warning.message).split(". ")[0] in text(cc.table(fit))
