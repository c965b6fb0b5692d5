"""Random formulas and frames. CAUSALCOMBO_FUZZ=100 makes the run a hundred times as long."""

import os
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula, model_matrix
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import causalcombo as cc
from causalcombo.inputs import Source, parse_formula, prepare
from causalcombo.inputs.formulas.terms import expand
from tests import named
from tests.inputs.harness import Estimator, make_trial

TRIAL = make_trial(120).assign(kind=lambda t: np.where(t["w"] == 1, "a", "b"))


def fuzz(examples):
    return settings(
        max_examples=examples * int(os.environ.get("CAUSALCOMBO_FUZZ", "1")),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def design(right, frame=TRIAL):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        return prepare([Source(frame)], {"x": right}, scope={})


def algebra(leaves):
    def grow(part):
        pair = st.tuples(part, st.sampled_from(["+", "+", "-", "*", ":"]), part)
        return st.one_of(
            pair.map(" ".join),
            pair.map(lambda p: f"({' '.join(p)})"),
            st.tuples(st.sampled_from(leaves), part).map(lambda p: f"({p[0]} / ({p[1]}))"),
            st.tuples(part, st.sampled_from(["^2", "**3"])).map(
                lambda p: f"({p[0]} + g + z){p[1]}"
            ),
        )

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=6)


@fuzz(80)
@given(algebra(list("abcde")))
def test_terms_equal_formulaics(right):
    expected = {frozenset(factor.expr for factor in term.factors) for term in Formula(right)}
    terms, _ = expand(right, ())
    assert {frozenset(token.text for token in term) for term in terms} == expected - {
        frozenset("1")
    }


@fuzz(40)
@given(algebra(["age", "region", "kind", "C(d)", "np.log(income)", "poly(y, 2)"]))
def test_matrices_span_what_formulaics_do(right):
    expected = model_matrix(right, TRIAL, output="numpy")
    assume(expected.shape[1] < 30)
    x = design(right).samples[0].x["x"]
    x, expected = (m / np.maximum(np.abs(m).max(axis=0), 1e-300) for m in (x, np.array(expected)))
    for one, other in ((x, expected), (expected, x)):
        assert np.abs(one @ np.linalg.lstsq(one, other, rcond=1e-11)[0] - other).max() < 1e-5


def _both(template_ours, template_numpy):
    return lambda p: (
        template_ours.format(*(part[0] for part in p)),
        template_numpy.format(*(part[1] for part in p)),
    )


LEAVES = st.sampled_from([("age", "age"), ("`w`", "w"), ("re.74", "income"), ("2", "2.0")])
POWERS = st.one_of(LEAVES, st.tuples(LEAVES).map(_both("{}^2", "({}**2)")))
ARITHMETIC = st.recursive(
    POWERS,
    lambda part: st.one_of(
        *(st.tuples(part, part).map(_both(f"{{}} {op} {{}}", f"{{}} {op} {{}}")) for op in "+-*"),
        st.tuples(part).map(_both("-{}", "-{}")),
        st.tuples(part, POWERS).map(_both("{} * {} %% 7", "{} * ({} % 7)")),
        st.tuples(part).map(_both("(({}) %/% 4)", "(({}) // 4)")),
        st.tuples(part).map(_both("({})^2", "(({})**2)")),
        st.tuples(part, part).map(_both("({} > {})", "(1.0 * ({} > {}))")),
        st.tuples(part, part).map(_both("({} > 9 & !{} > 30)", "(1.0 * ({} > 9) * ({} <= 30))")),
        st.tuples(part, part).map(_both("ifelse({} < 40, {}, 1)", "np.where({} < 40, {}, 1.0)")),
    ),
    max_leaves=6,
)


@fuzz(80)
@given(ARITHMETIC)
def test_r_arithmetic_equals_numpys(pair):
    columns = {name: TRIAL[name].to_numpy(float) for name in ("age", "w", "income")}
    expected = eval(f"age + ({pair[1]})", {"np": np, **columns})
    assume(np.abs(expected).max() < 1e50)
    frame = TRIAL.astype({"age": "int8", "w": "uint8"}).rename(columns={"income": "re.74"})
    made = prepare([Source(frame, numeric={"v": f"age + ({pair[0]})"})], {}, scope={})
    np.testing.assert_allclose(made.samples[0].values["v"], expected, rtol=1e-12)


PIECES = [
    *"age income region kind y d z nope é 1 0 2 .5 1e3 TRUE . np.log Treatment Sum".split(),
    *"I( C( log( bs( ns( poly( factor( ifelse( c( Q( center( mean( relevel( scale( cr(".split(),
    *"~ + + + - * / : ^ ** ( ( ) ) ) [ ] { } , = == > ! & | %in% %% ` ' \" \\ # ; @ $".split(),
    *["`age`", "'East'", "df=3", "levels=", " ", "\n", "\0", "lambda", " if ", " for ", " in "],
    *["age.", ".str", ".T", ".values", "[0]", "[:3]", "None", "1j", ":=", "...", "()", "*age"],
]
CALLS = st.tuples(
    st.sampled_from([piece for piece in PIECES if piece[:-1].isalpha() and piece[-1] == "("]),
    st.sampled_from(["age", "region", "w > 1", "-age", ""]),
    st.lists(st.sampled_from([*PIECES, *[", "] * 20]), max_size=4).map("".join),
).map(lambda parts: "".join(parts) + ")")
SOUP = st.lists(st.one_of(st.sampled_from(PIECES), CALLS), max_size=7).map("".join)


@fuzz(250)
@given(st.one_of(SOUP, CALLS, st.text(max_size=12)), st.sampled_from(["y ~ {}", "{} ~ 1", "{}"]))
def test_any_text_gives_a_matrix_or_our_error(text, template):
    try:
        parts = parse_formula(template.format(text), brackets=True)
        prepare([Source(TRIAL, numeric={"left": parts.left})], {}, scope={})
        made = design(parts.right)
        x = made.samples[0].x["x"]
        assert np.isfinite(x).all()
        again, _ = pickle.loads(pickle.dumps(made.encoders["x"])).transform(TRIAL)
    except (cc.DataError, cc.CausalComboWarning):
        return
    np.testing.assert_allclose(again, x)


def random_column(rng, n):
    kind = rng.integers(12)
    column = [
        lambda: rng.normal(size=n),
        lambda: rng.normal(size=n),
        lambda: rng.normal(size=n) * 10.0 ** rng.integers(-30, 30),
        lambda: rng.standard_cauchy(n) ** 3,
        lambda: rng.integers(-128, 127, n).astype("int8"),
        lambda: rng.random(n) < rng.choice([0.02, 0.5]),
        lambda: rng.choice(["a", "b", "rare"], n, p=[0.5, 0.47, 0.03]),
        lambda: pd.Categorical(rng.integers(0, 3, n), range(5)),
        lambda: pd.array(rng.integers(0, 4, n), "Int64"),
        lambda: rng.integers(1990, 1994, n),
        lambda: np.full(n, 3.3),
        lambda: rng.exponential(size=n) * (rng.random(n) < 0.2),
    ][kind]()
    series = pd.Series(column)
    return series.mask(rng.random(n) < 0.1) if rng.random() < 0.15 else series


def random_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([4, 8, 15, 40, 150, 400], p=[0.05, 0.1, 0.15, 0.2, 0.3, 0.2]))
    frame = pd.DataFrame({name: random_column(rng, n) for name in "abc"})
    frame["z"] = rng.random(n) < rng.choice([0.5, 0.5, 0.1])
    driver = pd.Series(pd.factorize(frame["a"], sort=True)[0]).rank(pct=True) - 0.5
    pull = rng.choice([0, 2, 2, 50]) * driver + rng.choice([0, 3, 3, 50]) * (frame["z"] - 0.5)
    frame["d"] = (rng.logistic(size=n) < pull) & (frame["z"] | (rng.random() < 0.7))
    frame["y"] = random_column(rng, n) if rng.random() < 0.4 else rng.normal(size=n) + frame["d"]
    terms = ["a", "a", "b", "b", "c", "a:b", "I(a^2)", "C(b)", "log(c)", "bs(a, df=4)", "b*c", "1"]
    right = " + ".join(rng.choice(terms, rng.integers(1, 4)))
    options = {}
    if rng.random() < 0.3:
        options["weights"] = pd.Series(
            rng.lognormal(0, rng.choice([1, 6]), n) * (rng.random(n) > 0.1)
        )
    if rng.random() < 0.3:
        options["cluster"] = pd.Series(rng.integers(0, rng.choice([2, 5, 30]), n))
    return rng, frame, right, options | {"n_boot": 12}


def pick(rng, **choices):
    return {name: values[rng.integers(len(values))] for name, values in choices.items()}


def random_nawt(rng, frame, right, options):
    options |= pick(
        rng,
        estimand=["ATT", "ATC", "ATE", "ATO", "AO"],
        method=["score", "score", "cb", "both"],
        alpha=[0, 0.5, 2, 2, 7, 100],
        estimator=["hajek", "ht", "aipw", "wls"],
        cov_type=["HC3", "HC3", "HC0", "bootstrap"],
    )
    if options["method"] == "both":
        options |= pick(rng, gmm=["two-step", "cue"], balance=[None, "c"])
    options["combined"] = options["estimand"] == "ATE" and rng.random() < 0.5
    result = named.nawt(f"d ~ {right}", frame, outcome="y", **options)
    assert np.isfinite(result.weights.dropna()).sum() == result.nobs
    assert np.isfinite(result.balance().filter(like="smd")).all(axis=None)
    return result


def random_sce(rng, frame, right, options):
    options |= pick(
        rng,
        bias=["raw", "shrunk", "split"],
        anchor=["tsls", "tsls", "iv", "aps", "ivs"],
        cov_type=["HC0", "bootstrap"],
        assignment=[None, None, "~ b"],
    )
    result = named.sce(f"y ~ {right} + [d ~ z]", frame, **options)
    result.anderson_rubin()
    return result


def random_late(rng, frame, right, options):
    options |= pick(
        rng,
        method=["debiased"] * 4 + ["dwls", "iwls", "sep", "dls"],
        basis=["kernel", "linear"],
        cov_type=["HC0", "HC0", "HC0", "bootstrap"],
        target=[None, None, frame],
    )
    one, zero = frame[frame["z"]], frame[~frame["z"]]
    first = cc.Regime(one, uptake=one)
    if rng.random() < 0.5:
        first = cc.Regime(one, treated=one[one["d"]], share=float(rng.random()), share_n=500)
    regimes = first, cc.Regime(zero, uptake=zero)
    result = cc.late_2rd(f"y ~ {right}", *regimes, treatment="d", n_centres=10, **options)
    assert not np.isinf(result.predict(one).drop(columns="supported").astype(float)).any(axis=None)
    return result


def fits_soundly(estimator, seed):
    try:
        result = estimator(*random_case(seed))
    except cc.CausalComboError:
        return False
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise
    table = result.tidy()
    assert np.isfinite(table[["estimate", "se", "pvalue"]]).all(axis=None), seed
    # Under a weak instrument an interval may have no ends.
    assert (table["lower"] <= table["upper"]).all(), seed
    assert "nan" not in result.summary().as_text().split(), seed
    return True


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize(
    ("estimator", "seed", "has_answer"),
    [
        pytest.param(random_nawt, 199, False, id="singular Hessian with sound Cholesky pivots"),
        pytest.param(random_nawt, 418, True, id="a Jacobian near underflow at alpha = 100"),
        pytest.param(random_nawt, 715, True, id="fourth powers of a coefficient in tiny units"),
    ],
)
def test_cases_that_longer_runs_found(estimator, seed, has_answer):
    assert fits_soundly(estimator, seed) == has_answer


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize("estimator", [random_nawt, random_sce, random_late])
@pytest.mark.parametrize("block", range(int(os.environ.get("CAUSALCOMBO_FUZZ", "1"))))
def test_random_frames_give_finite_numbers_or_our_errors(estimator, block):
    # About half of these frames have no answer, so ordinary ones are held to more below.
    assert sum(fits_soundly(estimator, 40 * block + j) for j in range(40)) >= 6


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize("name", ["nawt", "sce", "late_2rd"])
def test_every_ordinary_random_frame_gives_the_true_effect(name):
    errors = []
    for seed in range(20 * int(os.environ.get("CAUSALCOMBO_FUZZ", "1"))):
        rng, n = np.random.default_rng(seed), 800
        frame = pd.DataFrame(
            {
                "a": rng.normal(size=n) * 10.0 ** rng.integers(-8, 8),
                "b": pd.Series(rng.integers(0, 3, n)).astype(rng.choice(["int8", "Int64", "str"])),
                "c": pd.Series(rng.lognormal(0, 0.5, n)).mask(rng.random(n) < rng.choice([0, 0.1])),
                "z": rng.random(n) < rng.choice([0.3, 0.5]),
                **{"w": rng.uniform(1, 3, n), "g": rng.integers(40, size=n)},
            }
        )
        driver = frame.a / frame.a.std()
        frame["d"] = rng.logistic(size=n) < 0.4 * driver + 3 * frame.z - 1.5
        frame["y"] = 2 * frame.d + driver + rng.normal(size=n)
        right = " + ".join(["a", *rng.choice(["C(b)", "log(c)", "I(a^2)", "ns(c, 2)", "a:c"], 2)])
        options = pick(
            rng,
            weights=[None, "w"],
            cluster=[None, "g"],
            cov_type=["HC0", "HC3", "bootstrap"],
            missing=["drop", "indicator"],
        )
        options |= {} if name == "sce" else {"n_boot": 30}
        result = Estimator(name, quick=True)(frame, right, **options)
        assert result.se < 0.5, seed
        errors.append((result.effect - 2) / result.se)
    assert np.abs(errors).max() < 4.5 and 0.6 < np.std(errors) < 1.4
