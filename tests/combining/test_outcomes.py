"""Several outcomes in one call, and the table with one in each row."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import causalcombo as cc
from causalcombo.nuisance.propensity.fit import Propensity

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
NAMES = ["y", "gaps", "holes"]


@cache
def study(n=500):
    rng = np.random.default_rng(3)
    a, b, shared = rng.normal(size=(3, n))
    z = 1 * (rng.logistic(size=n) < a)
    d = z * (rng.random(n) < 0.7)
    y, other = a + d + shared + rng.normal(size=(2, n))
    data = pd.DataFrame({"a": a, "b": b, "z": z, "d": d, "y": y, "g": np.arange(n) % 2})
    data["gaps"] = np.where(rng.logistic(size=n) < 2 + a, other, np.nan)
    data["holes"] = np.where(rng.random(n) < 0.8, other > 1, np.nan)
    data["town"], data["arm"] = rng.integers(40, size=n), rng.integers(3, size=n)
    return data.assign(
        days=rng.exponential(2, n), died=rng.random(n) < 0.7, w=rng.lognormal(size=n)
    )


def ipw(outcome, data=None, formula="z ~ a", **options):
    return cc.nawt(formula, study() if data is None else data, outcome=outcome, alpha=0, **options)


def assert_same(together, alone):
    """Bit for bit: whatever was reused must be what the outcome's own call makes."""
    apart = cc.joint(alone)
    pd.testing.assert_frame_equal(together.tidy(), apart.tidy(), check_exact=True)
    pd.testing.assert_frame_equal(together.cov_params(), apart.cov_params(), check_exact=True)
    for name, fit in alone.items():
        assert together.fits[name]._core.notes == fit._core.notes
        assert together.fits[name].nobs == fit.nobs


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "ATE", "cluster": "town", "weights": "w"},
        {"method": "score"},
        {"method": "kernel", "attrition": "~ a"},
        {"method": "cb", "trim": (0.1, 0.9), "n_boot": 30},
        {"blocks": "g"},
    ],
    ids=str,
)
def test_each_outcome_of_nawt_gets_its_own_fit(options):
    def fit(outcome):
        return cc.nawt("z ~ a + b", study(), outcome=outcome, **options)

    assert_same(fit(NAMES), {name: fit(name) for name in NAMES})


@pytest.mark.parametrize("options", [{}, {"method": "paper", "assignment": "~ a"}], ids=str)
def test_each_outcome_of_sce_gets_its_own_fit(options):
    def fit(left):
        return cc.sce(f"{left} ~ a + b + [d ~ z]", study(), **options)

    assert_same(fit("cbind(y, gaps, holes)"), {name: fit(name) for name in NAMES})


def test_the_covariance_is_that_of_the_outcomes_difference():
    data = study().dropna()
    both, difference = ipw(["y", "gaps"], data), ipw("y - gaps", data)
    test = both.t_test("y = gaps")
    assert [test.effect.item(), test.sd.item()] == pytest.approx([difference.effect, difference.se])


@pytest.mark.parametrize(
    ("outcome", "names"),
    [
        (("y", "b > 0"), ["y", "b > 0"]),
        ("cbind(y, high = b > 0)", ["y", "high"]),
        ({"Wage": "y", "High": 1.0 * (study().b > 0).to_numpy()}, ["Wage", "High"]),
        (study()[["y"]].assign(high=study().b > 0), ["y", "high"]),
        (pd.Index(["y", "pmax(sign(b), 0)"]), ["y", "pmax(sign(b), 0)"]),
        ([study().y, (study().b > 0).to_numpy()], ["y", "outcome2"]),
    ],
)
def test_ways_to_list_outcomes(outcome, names):
    found = ipw(outcome).params
    assert list(found.index) == names
    assert list(found) == pytest.approx([ipw("y").effect, ipw("b > 0").effect])


def test_cbind_takes_terms_names_and_quotes():
    data = study().rename(columns={"y": "net, pay"})
    left = "cbind(`net, pay`, 'a, b' = (b + 1) * 2, ifelse(b == 0, 1, b), log(w) - b)"
    found = cc.sce(f"{left} ~ a + [d ~ z]", data, candidates="tsls").params
    assert list(found.index) == ["net, pay", "a, b", "ifelse(b == 0, 1, b)", "log(w) - b"]
    assert found.iloc[1] == pytest.approx(2 * found.iloc[2])


def test_a_list_of_numbers_is_one_outcome_and_a_list_of_one_name_is_joint():
    assert isinstance(ipw(study().y.tolist()), cc.NawtResult)
    assert list(ipw(["y"]).params.index) == ["y"]


def test_the_horizon_is_for_the_times_alone():
    found = ipw(["Surv(days, died)", "y"], horizon=1).params
    assert list(found) == [ipw("Surv(days, died)", horizon=1).effect, ipw("y").effect]


def test_a_dot_stands_for_no_outcome():
    data = study()[["z", "d", "a", "b", "y", "gaps", "w"]]
    found = ipw(["y", "gaps", "log(w)"], data.drop(columns="d"), "z ~ .^2")
    alone = [ipw(y, formula="z ~ a * b").effect for y in ("y", "gaps", "log(w)")]
    assert list(found.params) == pytest.approx(alone)
    found = cc.sce("cbind(y, gaps, w) ~ . + [d ~ z]", data, candidates="tsls")
    assert found.params["y"] == pytest.approx(
        cc.sce("y ~ a + b + [d ~ z]", data, candidates="tsls").effect
    )


def test_a_lazy_frame_is_read_once():
    pl, reads = pytest.importorskip("polars"), []

    def shuffled(frame):
        reads.append(1)
        return frame.sample(fraction=1, shuffle=True, seed=len(reads))

    lazy = pl.from_pandas(study()).lazy().map_batches(shuffled)
    found = ipw(NAMES, lazy)
    assert len(reads) == 1
    pd.testing.assert_frame_equal(found.cov_params(), ipw(NAMES).cov_params())
    assert "b" in found.fits["y"].balance("~ b").index


def test_with_groups_equality_compares_each_outcome_across_them():
    found = ipw(["y", "gaps"], by="g")
    assert list(found.params.index) == ["0: y", "0: gaps", "1: y", "1: gaps"]
    assert found.params["1: gaps"] == ipw("gaps", by="g").params[1]
    assert found.cov_params().loc["0: y", "0: gaps"] > 0 == found.cov_params().loc["0: y", "1: y"]
    wald = found.wald_test("`0: y` = `1: y`, `0: gaps` = `1: gaps`", use_f=False)
    assert (found.equality.df, found.equality.statistic) == (2, pytest.approx(wald.statistic))
    assert found.weights.shape == (500, 4)


def test_a_group_that_lacks_one_outcome_is_left_out_of_that_one():
    data = study().assign(gaps=lambda d: d.gaps.mask((d.g == 1) & (d.z == 1)))
    found = ipw(["y", "gaps"], data, by="g")
    assert (list(found.fits), list(found.left_out)) == (["0: y", "0: gaps", "1: y"], ["1: gaps"])


def test_a_warning_about_the_design_comes_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ipw(["y", "b"], formula="z ~ a + I(2 * a)")
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ipw([]), "empty"),
        (lambda: ipw(["y", "y"]), "both called 'y'"),
        (lambda: ipw(["y", "gapz"]), "For the outcome gapz: There is no column"),
        (lambda: ipw(["y", "a"]), "For the outcome a"),
        (lambda: ipw("cbind(y, )"), "lacks an outcome"),
        (lambda: ipw([f"y + {j}" for j in range(500)]), "up to 200"),
        (lambda: ipw(["y", "b"]).precision_weighted(), "different outcomes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cc.DataError, match=message):
        call()


def numbers(cells):
    return [float(cell.strip("(*)< ").replace(",", "")) for cell in cells]


def test_the_table_of_a_trial_has_the_textbook_figures():
    data = study().assign(weak=lambda d: d.b + 0.2 * d.d)
    fit = cc.sce("cbind(weak, holes, w) ~ [d ~ z]", data, candidates="tsls", cov_type="HC0")
    table = cc.outcome_table(fit, adjust="holm", digits=6, labels={"holes": "Employed"}).as_frame()
    seen = data.dropna(subset="holes")
    arms = seen.assign(untreated=seen.holes * (1 - seen.d)).groupby("z").mean()
    gap = arms.loc[1] - arms.loc[0]
    holm = multipletests(fit.pvalues, method="holm")[1][1].round(3).clip(0.001)
    expected = [
        arms.holes[0],
        -gap.untreated / gap.d,
        gap.holes,
        gap.holes / gap.d,
        holm,
        len(seen),
    ]
    assert numbers(table.loc["Employed"]) == pytest.approx(expected, abs=1e-6)
    assert [name for _, name in table] == [
        *("All", "Compliers", "Intention to treat"),
        *("CACE", "Adjusted p", "N"),
    ]


def test_n_counts_the_rows_that_have_the_outcome():
    for fit in (
        ipw(NAMES, attrition="~ a"),
        ipw(NAMES, formula="arm ~ a", reference=0, attrition="~ a"),
        cc.sce("cbind(y, gaps, holes) ~ a + [d ~ z]", study(), method="paper", attrition="~ a"),
    ):
        assert numbers(cc.outcome_table(fit).as_frame().iloc[::2, -1]) == list(
            study()[NAMES].count()
        )


def test_the_design_is_fitted_once_for_each_set_of_rows(monkeypatch):
    made, fit = [], Propensity._fit.__func__
    monkeypatch.setattr(Propensity, "_fit", classmethod(lambda *a: made.append(1) or fit(*a)))
    ipw(["y", "gaps", "b", "gaps + 1", "w"])
    assert len(made) == 2
    ipw("y"), ipw("y")
    assert len(made) == 4


def test_the_table_of_levels_groups_families_and_files(tmp_path):
    levels = ipw(["y", "b"], formula="arm ~ a", reference=0, by="g")
    table = cc.outcome_table(levels, digits=5, stars=True, intervals=0.9)
    row = table.as_frame().sort_index().loc["g = 1", "b"].squeeze()
    assert numbers([row["ATE[2]", "Effect"], row["ATE[2]", "Adjusted p"]]) == pytest.approx(
        [levels.params["1: b: ATE[2]"], levels.adjusted_pvalues.romano_wolf["1: b: ATE[2]"]],
        abs=5e-4,
    )
    again = cc.load(levels.save(tmp_path / "fit.json"))
    assert str(cc.outcome_table(again, digits=5, stars=True, intervals=0.9)) == str(table)
    families = cc.outcome_table({"Main": [ipw("w"), ipw("b")], "Other": ipw(["b"])}).as_frame()
    alone, adjusted = (families.loc[name].loc["b", "Adjusted p"] for name in ("Other", "Main"))
    assert float(alone) == round(ipw("b").pvalues.iloc[0], 3) < float(adjusted)


def test_the_table_of_pooled_outcomes():
    sets = [study().assign(a=lambda d, j=j: d.a + 0.3 * np.sin(j * d.index)) for j in (1, 2, 3)]
    pooled = cc.pool([ipw(["y", "gaps"], data) for data in sets])
    table = cc.outcome_table(pooled, digits=5).as_frame()
    assert numbers(table.ATT.iloc[::2]) == pytest.approx(list(pooled.params), abs=1e-5)


def test_the_balance_table_is_that_of_the_fullest_outcome():
    def fit(left):
        return cc.sce(f"{left} ~ a + [d ~ z]", study(), candidates="tsls")

    assert str(cc.balance_table(fit("cbind(gaps, y)"))) == str(cc.balance_table(fit("y")))
    assert str(cc.balance_table(ipw(["gaps", "y"]))) == str(cc.balance_table(ipw("y")))
