"""``target=``: the effect in another population."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import expit

import causalcombo as cc

ESTIMATORS = ["nawt", "sce"]


@cache
def people(n=1500, shift=0.0, seed=0):
    """The effect bends in a skewed `a`, and is higher where `kind` is "high"."""
    rng = np.random.default_rng(seed)
    a, b = np.exp(0.5 * rng.normal(size=n) + shift), rng.normal(size=n)
    high = rng.random(n) < 0.3 + shift
    effect = np.minimum(a, 2.5) ** 2 + high
    z = 1 * (rng.random(n) < 0.5)
    t, d = 1 * (rng.random(n) < expit(0.5 * b)), z * (rng.random(n) < 0.7)
    base = a + b + rng.normal(size=n)
    columns = {"a": a, "b": b, "kind": np.where(high, "high", "low"), "t": t, "z": z, "d": d}
    columns |= {"y": base + t * effect, "u": base + d * effect, "effect": effect}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), g=rng.integers(60, size=n))


STUDY, THERE = people(), people(2000, 0.35, 1)


def fit(estimator, data=STUDY, terms="a + b + kind", **options):
    if estimator == "nawt":
        return cc.nawt(f"t ~ {terms}", data, outcome="y", **{"estimand": "ATE", **options})
    return cc.sce(f"u ~ {terms} + [d ~ z]", data, **options)


def numbers(result):
    return [result.effect, result.se]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("columns", [["a", "b", "kind"], ["a", "kind"]])
def test_it_finds_the_targets_effect(estimator, columns):
    found, truth = fit(estimator, target=THERE[columns]), THERE["effect"].mean()
    assert abs(found.effect - truth) < 2.5 * found.se < truth - STUDY["effect"].mean()
    assert ("The target lacks b" in " ".join(str(found.summary()).split())) == ("b" not in columns)
    table = found.balance()
    assert table.loc["a", "target"] == approx(THERE["a"].mean())
    assert (
        table.loc["a", "smd_target_before"] > 0.4 > 0.02 > abs(table.loc["a", "smd_target_after"])
    )
    for arm in (0, 1):
        weights = found.weights * (STUDY["t" if estimator == "nawt" else "z"] == arm)
        assert np.average(STUDY["a"], weights=weights) == approx(THERE["a"].mean(), abs=0.12)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", [{}, {"cluster": "g", "weights": "w"}, {"cov_type": "HC0"}])
def test_a_study_as_its_own_target_is_itself(estimator, options):
    plain, aimed = fit(estimator, **options), fit(estimator, target=STUDY, **options)
    assert numbers(aimed) == approx(numbers(plain), rel=1e-5)


def test_with_one_factor_it_is_poststratification():
    """Each cell's difference in means, averaged by the target's shares."""
    found = fit("nawt", terms="kind", target=THERE, method="cb", cov_type="HC0")
    cells, shares = STUDY.groupby(["kind", "t"])["y"], THERE["kind"].value_counts(normalize=True)
    effects = cells.mean().unstack().diff(axis=1)[1]
    variances = (cells.var(ddof=0) / cells.size()).groupby("kind").sum()
    effect = shares @ effects
    variance = shares**2 @ variances + shares @ (effects - effect) ** 2 / len(THERE)
    assert numbers(found) == approx([effect, variance**0.5], rel=3e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_small_target_adds_its_own_error(estimator):
    named = {"method": "cb"} if estimator == "nawt" else {"candidates": "tsls"}
    few = THERE.iloc[:60]
    sample = fit(estimator, target=few, **named)
    outside = np.square(sample._inference.linear.outside).sum()
    assert outside == approx(few["effect"].var() / 60, rel=0.35)
    # As cells of a million people each, the same target is known.
    census = fit(estimator, target=cc.Cells(few.assign(n=10**6), count="n"), **named)
    assert np.square(census._inference.linear.outside).sum() < 1e-4 * outside
    drawn = fit(estimator, target=few, n_boot=150, **named)
    assert drawn.se == approx(sample.se, rel=0.15)


@pytest.mark.filterwarnings("ignore:The target has only")
def test_cells_weights_and_order_are_as_rows():
    study, there = (frame.assign(a=frame["a"].clip(0, 2).round()) for frame in (STUDY, THERE))
    options = {"terms": "a + kind", "method": "cb"}
    rows = numbers(fit("nawt", study, target=there, **options))
    cells = there.groupby(["a", "kind"]).size().rename("n").reset_index()
    assert numbers(fit("nawt", study, target=cc.Cells(cells, count="n"), **options)) == approx(
        rows, rel=1e-4
    )
    shuffled = {"data": study.sample(frac=1, random_state=0), "target": there[::-1]}
    assert numbers(fit("nawt", **shuffled, **options)) == approx(rows, rel=1e-6)
    shares = cells.assign(n=cells["n"] / len(there))
    weighted = fit("nawt", study, target=shares, weights={"target": "n"}, **options)
    assert weighted.effect == approx(rows[0], rel=0.02)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_questions_follow_the_target(estimator):
    near = people(2000, 0.2, 1)
    found = pickle.loads(pickle.dumps(fit(estimator, target=near)))
    untreated = near["a"] + near["b"] + np.random.default_rng(3).normal(size=len(near))
    assert found.means.iloc[1] == approx(untreated.mean(), abs=0.2)
    median, shift = (
        found.quantiles(0.5),
        (untreated + near["effect"]).median() - untreated.median(),
    )
    assert abs(median.params.iloc[0] - shift) < 2.5 * median.bse.iloc[0]
    level, line = found.projection("~ 1"), found.projection("~ kind")
    assert level.params.iloc[0] == approx(found.means.iloc[0] - found.means.iloc[1])
    assert level.bse.iloc[0] == approx(found.se, rel=0.08)
    truth = np.polyfit(near["kind"] == "low", near["effect"], 1)[::-1]
    assert (abs(line.params - truth) < 3 * line.bse).all()


@pytest.mark.filterwarnings("ignore:.*Few rows carry")
def test_groups_have_their_own_part_of_the_target():
    groups = fit("nawt", terms="a + b", target=THERE, by="kind", method="cb")
    own = [frame[frame["kind"] == "low"] for frame in (STUDY, THERE)]
    alone = fit("nawt", own[0], "a + b", target=own[1], method="cb")
    assert_allclose(numbers(groups.fits["low"]), numbers(alone), rtol=1e-6)


def test_two_fits_share_the_error_of_one_target_and_not_of_two():
    def difference(*targets):
        fits = [fit("nawt", target=target, method="cb") for target in targets]
        return float(np.sqrt([1, -1] @ cc.joint(dict(enumerate(fits))).cov_params() @ [1, -1]))

    first, second = THERE.iloc[:80], THERE.iloc[80:160]
    assert difference(first, first) < 1e-5
    assert difference(first, second) > 0.7 * THERE["effect"].std() * (2 / 80) ** 0.5


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_target_may_lack_a_level(estimator):
    low = THERE[THERE["kind"] == "low"]
    found = fit(estimator, target=low)
    alone = fit(estimator, STUDY[STUDY["kind"] == "low"], "a + b", target=low)
    assert found.effect == approx(alone.effect, abs=0.5 * alone.se)
    assert found.se == approx(alone.se, rel=0.15)


def test_a_part_that_the_study_lacks_has_no_counterpart():
    with pytest.warns(cc.CausalComboWarning) as caught:
        fit("nawt", STUDY[STUDY["a"] < 2], target=THERE)
    assert any(
        "of the target lies outside the study rows' range of a" in str(w.message) for w in caught
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "ATT"}, "its estimand is 'ATE'"),
        ({"blocks": "g", "terms": "a"}, "undoes the weights for target="),
        ({"trim": (0.1, 0.9)}, "leave trim= out"),
        ({"target": THERE[["w"]]}, "needs covariates that the formula and the target both have"),
        ({"target": THERE.rename(columns={"a": "A"})}, "has 'A' where the data have 'a'"),
        ({"target": THERE[["a"]], "weights": "w"}, "no column 'w' in target"),
        (
            {"target": THERE.assign(a=THERE["a"] + 100)},
            "100% of the target is unlike everyone in the study in a",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cc.CausalComboError, match=message):
        fit("nawt", **{"target": THERE, **options})


def test_effects_in_two_populations_are_not_one_quantity():
    fits = {"here": fit("nawt", method="cb"), "there": fit("nawt", target=THERE, method="cb")}
    with pytest.raises(cc.DataError, match="two quantities"):
        cc.joint(fits).precision_weighted()


def test_another_target_of_the_same_size_is_no_imputed_copy():
    fits = [fit("nawt", target=people(300, 0.2, seed), method="cb") for seed in (1, 2)]
    with pytest.raises(cc.DataError, match="one target"):
        cc.pool(fits)


@pytest.mark.parametrize("cov_type", ["HC3", "HC0"])
def test_separate_studies_share_their_targets_error(cov_type):
    few, options = THERE.iloc[:60], {"method": "cb", "cov_type": cov_type}
    fits = {
        seed: fit("nawt", people(1500, 0.1, seed), terms, target=few, **options)
        for seed, terms in ((2, "a + b + kind"), (3, "kind + a"))
    }
    cov = cc.joint(fits, independent=True).cov_params().to_numpy()
    assert cov[0, 1] == approx(few["effect"].var() / 60, rel=0.3)


def test_the_target_has_strata_and_clusters_of_its_own():
    places = THERE.assign(g=THERE["a"].rank() // 50, s=np.arange(2000) % 3)
    study, options = places.iloc[::2], {"target": places, "method": "cb"}
    plain = fit("nawt", study, **options)
    assert fit("nawt", study, strata="s", **options).se == approx(plain.se, rel=0.02)
    clustered = fit("nawt", study, cluster={"target": "g"}, **options)
    assert clustered.se > places.groupby("g")["effect"].mean().sem() > 2 * plain.se


def test_products_in_the_formula_are_balanced_too():
    table = fit("nawt", terms="a * kind", target=THERE, method="cb").balance()
    assert table["smd_target_after"].abs().max(skipna=False) < 0.01


def test_levels_that_the_study_lacks_are_counted_together():
    study, sites = STUDY.assign(site=STUDY["g"] % 12), np.arange(2000)
    options = {"terms": "b + C(site)", "method": "cb"}
    with pytest.raises(cc.EstimationError, match="66% of the target is unlike everyone"):
        fit("nawt", study, target=THERE.assign(site=sites % 36), **options)
    with pytest.warns(cc.CausalComboWarning, match=r"25.0% of the target has C.site..12., "):
        fit("nawt", study, target=THERE.assign(site=sites % 16), **options)


def test_a_target_that_loses_many_rows_is_another():
    with pytest.warns(cc.CausalComboWarning, match=r"\d+% of the target lacks a value"):
        fit("nawt", target=THERE.assign(a=THERE["a"].mask(THERE["a"] > 2)), method="cb")
