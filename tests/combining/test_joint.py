"""Joint results: matching of rows, contrasts, multiplicity, and averages."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import optimize, stats
from statsmodels.stats import multivariate

import causalcombo as cc
from tests import named
from tests.cases import pairs
from tests.inference.test_contract import DESIGNS, NAMES, TRIAL, fit
from tests.inputs.harness import flat, make_trial

DATA = TRIAL.assign(y2=0.7 * TRIAL.y + np.random.default_rng(0).normal(size=len(TRIAL)) - TRIAL.d)


def both_outcomes(name, **options):
    right = "1" if name == "late_2rd" else "age + income"
    frames = {"a": DATA, "b": DATA.assign(y=DATA.y2), "gap": DATA.assign(y=DATA.y - DATA.y2)}
    return {key: fit(name, frame, right, **options) for key, frame in frames.items()}


@pytest.mark.parametrize(("design", "name", "cov_type"), pairs(DESIGNS, NAMES, ["HC0", "HC3"]))
def test_a_difference_of_outcomes_has_the_error_of_the_fit_on_it(name, cov_type, design):
    fits = both_outcomes(name, cov_type=cov_type, **DESIGNS[design])
    gap = fits.pop("gap")
    joint = cc.joint(fits, independent=False)
    test = joint.t_test("a = b")
    if (design, cov_type) == ("two-way", "HC3"):
        # Each variance has the larger one-way variance as a floor, which is not linear.
        assert test.sd.item() == approx(gap.se, rel=0.1)
        return
    assert (test.effect[0], test.sd.item()) == approx((gap.effect, gap.se), rel=1e-6)
    assert float(test.pvalue) == approx(gap.pvalues.iloc[0], rel=1e-4)
    assert joint.equality.pvalue == approx(gap.pvalues.iloc[0], rel=1e-4)
    assert joint.bse.tolist() == approx([fits["a"].se, fits["b"].se])
    assert joint.nobs == len(DATA)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_partly_shared_rows_equal_a_stacked_regression(cluster):
    data = DATA.assign(row=DATA.index)
    parts = {"a": data.iloc[:800], "b": data.iloc[500:].sample(frac=1, random_state=0)}
    joint = cc.joint(
        {
            "a": named.nawt("d ~ 1", parts["a"], outcome="y", cov_type="HC0", cluster=cluster),
            "b": named.sce(
                "y ~ [d ~ d2]", parts["b"].assign(d2=data.d), cov_type="HC0", cluster=cluster
            ),
        }
    )
    stacked = pd.concat(parts, names=["part"]).reset_index(level=0)
    groups = {"groups": stacked[cluster or "row"], "use_correction": False}
    peer = smf.ols("y ~ 0 + part + part:d", stacked).fit(cov_type="cluster", cov_kwds=groups)
    assert joint.cov_params().to_numpy() == approx(peer.cov_params().to_numpy()[2:, 2:])
    assert (
        "the same 60 clusters" if cluster else "Of 1,200 rows, matched on the index, 300"
    ) in flat(joint)


def test_all_three_estimators_on_one_wald_ratio_are_perfectly_correlated():
    fits = {name: fit(name, DATA, "1", cov_type="HC0") for name in ("sce", "late_2rd", "nawt")}
    joint = cc.joint(fits)
    cov = joint.cov_params()
    assert cov.loc["sce", "late_2rd"] == approx(cov.loc["sce", "sce"])
    assert joint.equality.df == 1
    with pytest.raises(cc.EstimationError, match="copies of others"):
        cc.joint([fits["sce"], fits["late_2rd"]]).precision_weighted()


def plain(data, outcome="y", **options):
    return named.nawt("d ~ age + income", data, outcome=outcome, **options)


def test_unrelated_frames_with_default_indexes_are_not_matched():
    fits = [plain(make_trial(seed=seed)) for seed in (1, 2)]
    with pytest.raises(cc.DataError, match=r"'fit1' and 'fit2'.*data differ.*independent=True"):
        cc.joint(fits)
    assert cc.joint(fits, independent=True).cov_params().iloc[0, 1] == 0
    halves = [DATA[DATA.z == z] for z in (0, 1)]
    assert "share no rows" in flat(cc.joint([plain(half) for half in halves]))
    with pytest.raises(cc.DataError, match="data differ"):
        cc.joint([plain(half.reset_index(drop=True)) for half in halves])
    renamed = named.nawt("t ~ 1", DATA[["d", "y2"]].rename(columns={"d": "t"}), outcome="y2")
    with pytest.raises(cc.DataError, match=r"no data in common.*independent=False"):
        cc.joint([plain(DATA), renamed])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{j}" for j in range(1200)]),
        pd.MultiIndex.from_product([range(600), ["a", "b"]]),
        pd.Index(np.arange(1200) // 2),
        pd.Index(np.arange(1200) * 10**12, name="id"),
    ],
)
def test_any_index_gives_the_same_covariance(index):
    def cov(data):
        shuffled = data.sample(frac=1, random_state=0) if data.index.is_unique else data
        return cc.joint([plain(data), plain(shuffled, "y2")]).cov_params().to_numpy()

    assert cov(DATA.set_axis(index)) == approx(cov(DATA))


def test_large_frames_are_checked_on_a_sample_of_their_rows():
    data = make_trial(30_000)
    assert "10,000 are in several" in flat(cc.joint([plain(data[:20_000]), plain(data[10_000:])]))
    with pytest.raises(cc.DataError, match="data differ"):
        cc.joint([plain(data), plain(make_trial(9000, seed=1))])


def test_what_cannot_be_matched_is_refused():
    twice = pd.concat([DATA, DATA.assign(y=DATA.y2)])
    given = cc.combine([1.0, 2.0], np.eye(2), anchor=0)
    for fits, message in [
        ([plain(twice), plain(DATA)], "labels repeat"),
        ([plain(DATA, cluster="g"), plain(DATA)], "clusters of 'g' and fit 'fit2' has no clusters"),
        ([plain(DATA, cluster="g"), plain(DATA, cluster="h")], "not on one footing"),
        ([plain(DATA), given], "no influence values"),
        ([plain(DATA), named.nawt("d ~ age", DATA)], "no outcome"),
        ([plain(DATA), cc.joint([plain(DATA)])], "joint result already"),
    ]:
        with pytest.raises(cc.DataError, match=message):
            cc.joint(fits)


@pytest.fixture(scope="module")
def outcomes():
    rng = np.random.default_rng(1)
    common = rng.normal(size=len(DATA))
    noise = {j: 2 * common + rng.normal(size=len(DATA)) + 0.17 * j * DATA.d for j in range(3)}
    return cc.joint({j: plain(DATA, y, cov_type="HC0") for j, y in noise.items()})


def test_simultaneous_intervals_and_romano_wolf_equal_the_normal_integral(outcomes):
    correlation = outcomes.cov_params() / np.outer(outcomes.bse, outcomes.bse)

    def inside(z, kept):
        cov, limit = correlation.loc[kept, kept], np.full(len(kept), z)
        return stats.multivariate_normal(cov=cov, seed=0).cdf(limit, lower_limit=-limit)

    critical = optimize.brentq(lambda z: inside(z, [0, 1, 2]) - 0.95, 1, 4, xtol=1e-4)
    upper = outcomes.conf_int(simultaneous=True)[1]
    assert list((upper - outcomes.params) / outcomes.bse) == approx([critical] * 3, abs=0.015)
    size = outcomes.tvalues.abs().sort_values(ascending=False)
    steps = [1 - inside(size.iloc[j], list(size.index[j:])) for j in range(3)]
    found = outcomes.adjusted_pvalues.loc[size.index]
    assert list(found.romano_wolf) == approx(np.maximum.accumulate(steps), abs=0.004)
    assert list(found.holm) == approx((found.pvalue * [3, 2, 1]).cummax().clip(upper=1))
    assert (found.romano_wolf < found.holm).any()


def test_equality_is_the_wald_test_of_the_differences(outcomes):
    test, peer = outcomes.equality, outcomes.wald_test("`0` = `1`, `1` = `2`")
    assert (test.statistic, test.df, test.pvalue) == approx((peer.statistic, 2, peer.pvalue))
    with pytest.raises(cc.DataError, match=r"names no estimate.*`0`"):
        outcomes.t_test("1 - 0 = 0")


def test_labels_of_any_kind_work_in_contrasts_and_tables():
    labels = ["18-25", "over 25", "over 25, too", "a"]
    joint = cc.joint({name: plain(DATA[DATA.g % 4 == j]) for j, name in enumerate(labels)})
    test = joint.t_test("`18-25` - over 25 = 0, 2 * a = `over 25, too`")
    expected = [joint.params @ row for row in ([1, -1, 0, 0], [0, 0, -1, 2])]
    assert list(test.effect) == approx(expected)
    assert list(cc.table(joint).as_frame().index[:8:2]) == labels
    assert joint.influence.notna().sum().sum() == len(DATA)
    assert str(pickle.loads(pickle.dumps(joint)).summary()) == str(joint.summary())
    assert [label.get_text() for label in joint.plot().get_yticklabels()] == labels


def test_sce_is_compared_by_its_anchor_and_keeps_its_own_estimate():
    fits = [named.sce("y ~ age + [d ~ z]", DATA[DATA.g % 2 == j], cov_type="HC0") for j in (0, 1)]
    joint, (one, other) = cc.joint(fits), (each.candidates.loc["tsls"] for each in fits)
    assert list(joint.params) == [each.effect for each in fits]
    z = (one.estimate - other.estimate) / np.hypot(one.se, other.se)
    assert joint.equality.statistic == approx(z**2)
    assert "compares the anchors" in flat(joint)


def test_precision_weights_are_generalised_least_squares(outcomes):
    with pytest.warns(cc.CausalComboWarning, match="differ by more than chance"):
        average = outcomes.precision_weighted()
    inverse = np.linalg.inv(outcomes.cov_params())
    assert average.effect == approx(inverse.sum(axis=0) @ outcomes.params / inverse.sum())
    assert average.se == approx(inverse.sum() ** -0.5)
    assert average.plot().has_data() and "weight" in flat(average)


@pytest.mark.doubtful
def test_combine_takes_a_joint_result_on_lalonde(lalonde):
    terms = "age + educ + black + hisp + married + nodegr + re75"
    experiment = named.nawt("treat ~ 1", lalonde.query("exper == 1"), outcome="re78")
    survey = lalonde.query("treat == 1 or exper == 0")
    weighted = named.nawt(f"treat ~ {terms}", survey, outcome="re78", method="cb")
    joint = cc.joint({"experiment": experiment, "survey": weighted})
    assert "297 are in several fits" in flat(joint)
    # The shared rows make the covariance about the variance of the trained men's mean.
    trained = lalonde.query("treat == 1").re78
    assert joint.cov_params().iloc[0, 1] == approx(trained.var() / 297, rel=0.15)
    found = cc.combine(joint, anchor="experiment")
    given = cc.combine(joint.params, joint.cov_params(), anchor=0, interval="widened")
    assert (found.effect, found.se) == approx((given.effect, given.se))
    assert found.df_resid == experiment.df_resid and found.nobs == 3212
    with pytest.raises(cc.DataError, match="Leave cov out"):
        cc.combine(joint, np.eye(2), anchor=0)


@pytest.mark.parametrize("options", [{}, {"bias": "shrunk"}, {"cov_type": "HC0"}])
def test_sce_keeps_its_error_and_a_contrast_keeps_its_move(options):
    synthetic, anchor = (
        named.sce("y ~ age + [d ~ z]", DATA, candidates=names, n_boot=60, **options)
        for names in ("all", "tsls")
    )
    joint = cc.joint({"a": synthetic, "b": anchor})
    assert list(joint.bse) == approx([synthetic.se, anchor.se])
    assert 0 < abs(joint.t_test("a = b").tvalue.item()) < 1.001


def test_groups_that_share_few_clusters_get_hotellings_test():
    # With one row a group and arm in each cluster, the differences are a sample of vectors.
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(32), range(6), [0, 1]]).to_frame(
        False, ["g", "k", "d"]
    )
    data["y"] = rng.normal(size=len(data))
    joint = named.nawt("d ~ 1", data, outcome="y", by="k", cluster="g", cov_type="HC0")
    gaps = np.diff(np.diff(data.y.to_numpy().reshape(32, 6, 2))[..., 0])
    peer = multivariate.test_mvmean(gaps)
    # HC0 divides by 32 where Hotelling has 31.
    assert joint.equality.pvalue == approx(stats.f.sf(peer.statistic * 32 / 31, *peer.df))
    assert joint.wald_test(np.diff(np.eye(6), axis=0), True).pvalue == approx(joint.equality.pvalue)
    inverse = np.linalg.inv(joint.cov_params())
    assert joint.precision_weighted().se ** 2 == approx(31 * 30 / (26 * 25) / inverse.sum())
    with pytest.warns(cc.CausalComboWarning):
        few = named.nawt(
            "d ~ 1", data[data.g < 4], outcome="y", by="k", cluster="g", cov_type="HC0"
        )
    assert "too few clusters to test" in flat(few)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_blocks_must_agree_and_lost_rows_keep_the_correlation():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"b": np.arange(1600) // 4, "z": np.arange(1600) % 2, "y": rng.normal(size=1600)}
    )
    data["d"] = data.z
    options = {"candidates": "tsls", "cov_type": "HC0", "blocks": "b"}
    whole = named.sce("y ~ [d ~ z]", data, **options)
    part = named.sce("y ~ [d ~ z]", data.assign(y=data.y.mask(data.index % 12 == 0)), **options)
    cov = cc.joint([whole, part]).cov_params().to_numpy()
    # The fit on all rows is efficient, so its variance is also the covariance.
    assert cov[0, 1] == approx(cov[0, 0], rel=0.06)
    with pytest.raises(cc.DataError, match="blocks of 'b'"):
        cc.joint([whole, named.sce("y ~ [d ~ z]", data, cov_type="HC0")])


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_equality_keeps_its_size_when_few_of_the_shared_clusters_are_treated():
    rng, cells = np.random.default_rng(0), {"state": np.repeat(np.arange(50), 5)}
    data = pd.DataFrame(cells).assign(g=np.tile(np.arange(5), 50)).eval("t = state < 5")
    options = {"outcome": "y", "alpha": 0, "cov_type": "HC3", "cluster": "state", "by": "g"}
    fits = (cc.nawt("t ~ 1", data.assign(y=rng.normal(size=250)), **options) for _ in range(40))
    # At a true 5%, more than six rejections in forty have a chance of 0.3%.
    assert sum(fit.equality.pvalue < 0.05 for fit in fits) <= 6
