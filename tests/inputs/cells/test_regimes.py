"""`late_2rd` on the tables that platforms release."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import causalcombo as cc
from tests.cases import in_turn

KEYS = ["age", "sex"]


def regimes(rows, outcomes=lambda r: r, treated=lambda r: r):
    own = [rows[rows.z == z] for z in (1, 0)]
    return [
        cc.Regime(outcomes(r), treated=treated(r[r.d == 1]), share=r.d.mean(), share_n=5000)
        for r in own
    ]


@pytest.fixture(scope="module")
def large(study):
    return study(40_000, seed=1)


@pytest.fixture(scope="module")
def tables(large, cells_of):
    return regimes(large, lambda r: cells_of(r, KEYS, "y"), lambda r: cells_of(r, KEYS))


@pytest.mark.parametrize(
    ("sampling", "cov_type"),
    in_turn([{}, {"weights": "w"}, {"strata": "site"}], ["HC3", "HC0"]),
    ids=str,
)
def test_the_wald_ratio_is_exact(rows, cells_of, sampling, cov_type):
    keys = ["w", "site"]
    linked = [rows[rows.z == z] for z in (1, 0)]
    tabled = [cells_of(r, [*keys, "d"], "y") for r in linked]
    pairs = [
        (
            regimes(rows, lambda r: cells_of(r, keys, "y"), lambda r: cells_of(r, keys)),
            regimes(rows),
            {},
        ),
        (regimes(rows, treated=lambda r: cells_of(r, keys)), regimes(rows), {}),
        (*([cc.Regime(r, uptake=r) for r in own] for own in (tabled, linked)), {"treatment": "d"}),
    ]
    for cells, plain, more in pairs:
        options = {"cov_type": cov_type, **sampling, **more}
        mine, theirs = (cc.late_2rd("y ~ 1", *own, **options) for own in (cells, plain))
        # HC3 refits without an outlier, which a mean hides.
        assert mine.se == approx(theirs.se, rel=1e-4 if cov_type == "HC3" else 1e-8)
        assert mine.effect == approx(theirs.effect, rel=1e-9)
        assert mine.nobs == theirs.nobs
        assert [n for n in mine._core.notes if "cell means" not in n] == theirs._core.notes
        assert mine._details.samples.equals(theirs._details.samples) or sampling


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "bootstrap"])
def test_a_clustered_survey_beside_a_table_without_clusters(rows, cells_of, cov_type):
    rows = rows.assign(g=np.arange(len(rows)) % 150)
    options = {"cluster": {"regime1.outcomes": "g", "regime0.outcomes": "g"}, "cov_type": cov_type}
    options |= {"n_centres": 10, "n_boot": 200}
    cells = regimes(rows, treated=lambda r: cells_of(r, KEYS))
    for formula, tolerance in (("y ~ 1", 1e-6), ("y ~ age + sex", 0.03)):
        mine, theirs = (cc.late_2rd(formula, *own, **options) for own in (cells, regimes(rows)))
        assert mine.effect == approx(theirs.effect, rel=tolerance)
        assert mine.se == approx(theirs.se, rel=0.2 if cov_type == "bootstrap" else tolerance)
        assert mine._details.samples.clusters.equals(theirs._details.samples.clusters)
    other = cc.late_2rd("y ~ age + sex", *cells, **options, seed=1)
    both = cc.joint([mine, other]).cov_params().to_numpy()
    assert both[0, 1] / mine.se / other.se > 0.99


@pytest.mark.parametrize("method", ["dwls", "dls"])
def test_a_curve_without_folds_is_exact(large, tables, method):
    options = {"method": method, "basis": "linear", "penalty": {"psd": 1e-3}, "bandwidth": 1e4}
    mine, theirs = (cc.late_2rd("y ~ age + sex", *r, **options) for r in (tables, regimes(large)))
    assert_allclose(mine.params[1:], theirs.params[1:], rtol=1e-4)
    assert_allclose(mine.bse[1:], theirs.bse[1:], rtol=1e-4)
    assert_allclose(mine.balance(), theirs.balance())


@pytest.mark.parametrize("options", [{}, {"basis": "linear"}, {"cov_type": "HC3"}], ids=str)
def test_the_default_is_as_near_as_another_seed(large, tables, cells_of, options):
    options = options | {"n_centres": 20}
    mine, theirs = (cc.late_2rd("y ~ age + sex", *r, **options) for r in (tables, regimes(large)))
    assert abs(mine.effect - theirs.effect) < 0.1 * theirs.se
    assert mine.se == approx(theirs.se, rel=0.01)
    at = {"age": [21, 23, 25], "sex": [0, 1, 1]}
    curves = mine.predict(at), theirs.predict(at)
    assert (abs(curves[0].effect - curves[1].effect) < 0.5 * curves[1].se).all()
    assert_allclose(curves[0].se, curves[1].se, rtol=0.15)
    assert_allclose(mine.mean_effect(cells_of(large, KEYS)), mine.mean_effect(large))
    assert mine.influence.loc["regime1.outcomes"].index.equals(tables[0].outcomes.frame.index)
    assert pickle.loads(pickle.dumps(mine)).summary().as_text() == mine.summary().as_text()
    assert mine.plot().has_data() and len(mine.ranked_groups()) == 4


def test_a_target_table_and_draws(large, tables, cells_of):
    target = large[large.site < 2].query("sex == 1 or age > 22")
    theirs = cc.late_2rd("y ~ age + sex", *regimes(large), target=target, n_centres=20)
    for cov_type, tolerance in (("HC0", 0.02), ("bootstrap", 0.2)):
        options = {"target": cells_of(target, KEYS), "cov_type": cov_type, "n_boot": 100}
        mine = cc.late_2rd("y ~ age + sex", *tables, n_centres=20, **options)
        assert abs(mine.effect - theirs.effect) < 0.2 * theirs.se
        assert mine.se == approx(theirs.se, rel=tolerance)


def test_the_order_of_the_cells_does_not_matter(tables):
    def shuffled(cells):
        return cc.Cells(cells.frame.sample(frac=1, random_state=0), sd=cells.sd)

    others = [
        cc.Regime(shuffled(r.outcomes), treated=shuffled(r.treated), share=r.share, share_n=5000)
        for r in tables
    ]
    one, two = (cc.late_2rd("y ~ age + sex", *own) for own in (tables, others))
    assert (one.effect, one.se) == approx((two.effect, two.se), rel=1e-8)


def test_jtpa_by_age_and_sex(jtpa, cells_of):
    own = [jtpa[jtpa.assignmt == z] for z in (1, 0)]

    def fit(outcomes, treated, **options):
        both = (
            cc.Regime(
                outcomes(r),
                treated=treated(r[r.training == 1]),
                share=r.training.mean(),
                share_n=len(r),
            )
            for r in own
        )
        return cc.late_2rd("earnings ~ age + sex", *both, **options)

    theirs = fit(lambda r: r, lambda r: r)
    mine = fit(lambda r: cells_of(r, KEYS, "earnings"), lambda r: cells_of(r, KEYS))
    assert abs(mine.effect - theirs.effect) < 0.1 * theirs.se
    assert mine.se == approx(theirs.se, rel=0.01)
    with pytest.raises(cc.DataError, match="look like counts of people"):
        fit(
            lambda r: cells_of(r, KEYS, "earnings").frame,
            lambda r: cells_of(r, KEYS).frame,
            weights="n",
        )
