"""A learner behaves inside as it does outside: the reference is a fit by hand on the same folds."""

from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from pytest import approx
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.compose import make_column_selector as select
from sklearn.compose import make_column_transformer as by_column
from sklearn.ensemble import (
    AdaBoostRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, max_error
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import causalcombo as cc
from tests import named

# Poor learners on few rows leave imbalance, which is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")

FORMULA = "t ~ a + g + b"
DESIGNS = {
    "plain": {},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "school"},
    "both": {"weights": "w", "cluster": "school"},
}
ALPHAS = list(np.geomspace(1, 300, 4))


def simulate(n):
    rng = np.random.default_rng(0)
    a, b, w = rng.normal(size=n), rng.normal(size=n), rng.lognormal(size=n)
    g, p = rng.choice(["north", "south", "west"], n), 1 / (1 + np.exp(-a))
    t = 1 * (rng.random(n) < p)
    # The slope differs where the weights are high, so that weighted scores choose otherwise.
    y = 2 * t + a + (g == "west") + np.where(w > 3, -b, 2 * b) + rng.normal(size=n)
    columns = {"a": a, "g": pd.Categorical(g), "b": b, "t": t, "y": y, "w": w, "p": p}
    return pd.DataFrame(columns).assign(school=rng.integers(40, size=n))


DATA = simulate(300)
DUMMIES = np.c_[DATA["a"], DATA["g"] == "south", DATA["g"] == "west", DATA["b"]]
FRAME = DATA[["a", "g", "b"]]


def fit(learner, role="outcome", data=DATA, formula=FORMULA, **options):
    models = {"propensity_model": learner}
    if role == "outcome":
        models = {"propensity_model": "p", "outcome_model": learner, "estimator": "aipw"}
    return named.nawt(formula, data, **{"outcome": "y"} | models | options)


def watch(role="outcome", **options):
    """What the learner of each fold is given: x and y to learn from, and x to predict at."""
    seen = []

    class Watcher:
        def fit(self, x, y, sample_weight=None):
            self.given = x, y

        def predict(self, x):
            seen.append((*self.given, x))
            return np.full(len(x), 0.5)

    if role == "score":
        Watcher.predict_proba = Watcher.predict
    fit(Watcher(), role, **options)
    return seen


@cache
def folds(role, design):
    position = pd.Index(DATA["a"]).get_indexer
    return [
        (position(x[:, 0]), position(new[:, 0])) for x, _, new in watch(role, **DESIGNS[design])
    ]


def assert_as_by_hand(learner, role, design, x, by_hand):
    """`by_hand` fits a fresh learner to x, y, weights or None, and clusters."""
    predicted, y = np.empty(len(DATA)), DATA["y" if role == "outcome" else "t"].to_numpy()
    w = DATA["w"].to_numpy() if "weights" in DESIGNS[design] else np.ones(len(DATA))
    rows = getattr(x, "iloc", x)
    for known, new in folds(role, design):
        own = w[known] / w[known].mean() if np.ptp(w) else None
        model = by_hand(rows[known], y[known], own, DATA["school"].to_numpy()[known])
        predicted[new] = (
            model.predict(rows[new]) if role == "outcome" else model.predict_proba(rows[new])[:, 1]
        )
    inside = fit(learner, role, **DESIGNS[design])
    if role == "score":
        assert inside.propensity_scores.to_numpy() == approx(predicted, abs=1e-6)
    else:
        t, p = DATA["t"], DATA["p"]
        signed = w * (t - (1 - t) * p / (1 - p))
        assert inside.effect == approx(signed @ (y - predicted) / (w @ t), abs=1e-6)


def directly(learner, keyword="sample_weight"):
    return lambda x, y, w, _: sklearn.clone(learner).fit(x, y, **{} if w is None else {keyword: w})


def ending(*steps):
    return Pipeline(
        [(f"step{j}", step) for j, step in enumerate(steps[:-1])] + [("end", steps[-1])]
    )


def one_hot(factors, numbers):
    return ending(by_column((OneHotEncoder(), factors), (StandardScaler(), numbers)), Ridge(20))


class Line:
    """No base class, no parameters, and a `fit` that returns nothing."""

    def fit(self, x, y, sample_weight=None):
        root = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        self.slopes = np.linalg.lstsq(x[:, :2] * root[:, None], y * root, rcond=None)[0]

    def predict(self, x):
        return x[:, :2] @ self.slopes


def line_by_hand(x, y, w, _):
    (line := Line()).fit(x, y, w)
    return line


TREE = DecisionTreeRegressor(max_depth=2, min_samples_leaf=10, random_state=0)
REGRESSORS, CLASSIFIERS = [("r", Ridge()), ("t", TREE)], [("n", GaussianNB())]
BOOSTED = HistGradientBoostingRegressor(max_iter=3, categorical_features=["g"])
ASINH = {"func": np.arcsinh, "inverse_func": np.sinh}
FAMILIES = {
    "pipeline": (ending(StandardScaler(), Ridge(20)), "outcome", DUMMIES),
    "array index": (ending(FunctionTransformer(lambda x: x[:, :2]), Ridge()), "outcome", DUMMIES),
    "positions": (ending(by_column(("passthrough", [0, 2])), Ridge()), "outcome", DUMMIES),
    "names": (one_hot(["g"], ["a"]), "outcome", FRAME),
    "dtypes": (
        one_hot(select(dtype_include="category"), select(dtype_include="number")),
        "outcome",
        FRAME,
    ),
    "own function": (
        ending(
            by_column((FunctionTransformer(lambda x: np.c_[x.a, x.g == "north"]), ["a", "g"])),
            Ridge(),
        ),
        "outcome",
        FRAME,
    ),
    "categorical_features": (BOOSTED, "outcome", FRAME),
    "calibration": (CalibratedClassifierCV(GaussianNB(), cv=2), "score", DUMMIES),
    "stacked regressors": (StackingRegressor(REGRESSORS, cv=2), "outcome", DUMMIES),
    "stacked classifiers": (StackingClassifier(CLASSIFIERS, cv=2), "score", DUMMIES),
    "voting regressors": (VotingRegressor(REGRESSORS), "outcome", DUMMIES),
    "voting classifiers": (VotingClassifier(CLASSIFIERS, voting="soft"), "score", DUMMIES),
    "transformed target": (TransformedTargetRegressor(Ridge(), **ASINH), "outcome", DUMMIES),
}


@pytest.mark.parametrize(
    ("family", "design"),
    [*((f, "both") for f in FAMILIES), *((f, "plain") for f in list(FAMILIES)[::3])],
)
def test_each_family_is_fitted_as_by_hand(family, design):
    learner, role, x = FAMILIES[family]
    keyword = "end__" * isinstance(learner, Pipeline) + "sample_weight"
    assert_as_by_hand(learner, role, design, x, directly(learner, keyword))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_plain_class(design):
    assert_as_by_hand(Line(), "outcome", design, DUMMIES, line_by_hand)


@pytest.mark.parametrize(
    ("wrap", "model", "role"),
    [
        (lambda m: CalibratedClassifierCV(m, cv=2), GaussianNB(), "score"),
        (lambda m: StackingRegressor([("m", m)], cv=2), Ridge(), "outcome"),
        (lambda m: VotingRegressor([("m", m)]), Ridge(), "outcome"),
        (lambda m: TransformedTargetRegressor(m, **ASINH), Ridge(), "outcome"),
    ],
)
def test_weights_reach_a_pipeline_inside_another_learner(wrap, model, role):
    assert_as_by_hand(wrap(ending(model)), role, "weights", DUMMIES, directly(wrap(model)))


def search_by_hand(cv):
    def by_hand(x, y, w, groups):
        w = np.ones(len(y)) if w is None else w

        def score(alpha):
            return sum(
                Ridge(alpha).fit(x[old], y[old], w[old]).score(x[new], y[new], w[new])
                for old, new in cv.split(x, y)
            )

        return Ridge(max(ALPHAS, key=score)).fit(x, y, w)

    return by_hand


@pytest.mark.parametrize("design", ["plain", "weights"])
def test_a_search_over_a_pipeline_weights_its_fits_and_its_scores(design):
    search = GridSearchCV(
        ending(Ridge()), {"end__alpha": ALPHAS}, cv=ShuffleSplit(1, test_size=0.5)
    )
    by_hand = search_by_hand(ShuffleSplit(1, test_size=0.5, random_state=7))
    search.cv.random_state = 7
    assert_as_by_hand(search, "outcome", design, DUMMIES, by_hand)


@pytest.mark.filterwarnings("ignore:The scoring")
def test_a_metric_that_takes_no_weights_still_scores():
    scoring = make_scorer(max_error, greater_is_better=False)
    search = GridSearchCV(Ridge(), {}, cv=2, scoring=scoring, error_score="raise")
    assert fit(search, weights="w").effect == approx(fit(Ridge(), weights="w").effect)


@pytest.mark.parametrize("scoring", ["r2", ["r2", "neg_mean_squared_error"]], ids=str)
def test_a_named_metric_is_weighted(scoring):
    cv = ShuffleSplit(1, test_size=0.5, random_state=7)
    model = ending(StandardScaler(with_mean=False, with_std=False), Ridge())
    search = GridSearchCV(model, {"end__alpha": ALPHAS}, cv=cv, scoring=scoring, refit="r2")
    assert_as_by_hand(search, "outcome", "weights", DUMMIES, search_by_hand(cv))


@pytest.mark.parametrize("wrap", [ending, lambda model: searched(model, 2)])
def test_a_model_that_takes_weights_but_no_routing(wrap):
    model = AdaBoostRegressor(n_estimators=2, random_state=0)
    assert_as_by_hand(wrap(model), "outcome", "weights", DUMMIES, directly(model))


def test_metadata_routing_follows_the_requests():
    def by_hand(x, y, w, _):
        scaler = StandardScaler().fit(x, sample_weight=w)
        return ending(scaler, Ridge(20).fit(scaler.transform(x), y, w))

    with sklearn.config_context(enable_metadata_routing=True):
        steps = (step.set_fit_request(sample_weight=True) for step in (StandardScaler(), Ridge(20)))
        assert_as_by_hand(ending(*steps), "outcome", "weights", DUMMIES, by_hand)
        unasked = fit(ending(StandardScaler(), Ridge(20)), weights="w")
    assert unasked.effect == fit(ending(StandardScaler(), Ridge(20)), weights="w").effect


class Stranger(Ridge):
    """Fails on a school that it has seen; the school is the last column."""

    def fit(self, x, y, sample_weight=None):
        self.schools_ = set(x[:, -1])
        return super().fit(x, y, sample_weight)

    def predict(self, x):
        assert not self.schools_ & set(x[:, -1])
        return super().predict(x)


def searched(model, cv):
    return GridSearchCV(model, {}, cv=cv, error_score="raise")


@pytest.mark.parametrize(
    ("wrap", "design"),
    [
        (lambda cv: searched(Stranger(), cv), "clusters"),
        (lambda cv: ending(FunctionTransformer(), searched(ending(Stranger()), cv)), "both"),
        (lambda cv: StackingRegressor([("s", Stranger())], cv=cv), "both"),
        (lambda cv: searched(searched(Stranger(), cv), cv), "clusters"),
        (lambda cv: searched(searched(Stranger(), cv), cv), "both"),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring")
def test_splitters_of_groups_get_the_clusters(wrap, design):
    options = DESIGNS[design] | {"outcome_formula": "~ a + school"}
    relabelled = DATA[::-1].assign(id=-DATA["school"])
    first = fit(wrap(GroupKFold(2)), **options)
    again = fit(wrap(GroupKFold(2)), data=relabelled, **options | {"cluster": "id"})
    assert again.effect == approx(first.effect, rel=1e-9)
    with pytest.raises(cc.EstimationError, match="AssertionError"):
        fit(wrap(2), **options)


def test_rows_come_in_an_order_that_follows_no_column():
    for x, y, _ in watch("score"):
        for column in (*x.T, y):
            assert abs(np.corrcoef(column, np.arange(len(y)))[0, 1]) < 4 / np.sqrt(len(y))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_shuffled_frame_gives_the_learner_the_very_same_numbers(design):
    tied = DATA.assign(a=DATA["a"].round(), b=DATA["b"] > 0, y=DATA["y"].clip(0).round() / 10)
    first, again = (
        watch(data=frame, **DESIGNS[design])
        for frame in (tied, tied.sample(frac=1, random_state=0))
    )
    np.testing.assert_equal(first, again)
    assert set(first[0][1]) <= set(tied["y"])


def test_all_that_is_random_is_seeded():
    grid = {"end": [RandomForestRegressor(2), DecisionTreeRegressor(max_features=1)]}
    search = GridSearchCV(ending(TREE), grid, cv=ShuffleSplit(1))
    first, again = (fit(search, data=frame, weights="w") for frame in (DATA, DATA[::-1]))
    assert again.effect == approx(first.effect, rel=1e-9)
    assert search.cv.random_state is None and grid["end"][0].random_state is None
    assert type(search.estimator) is Pipeline


def test_pandas_output_holds_in_workers_and_later_refits():
    learner = ending(StandardScaler(), by_column(("passthrough", ["a", "g[T.west]"])), Ridge())
    same = fit(ending(StandardScaler(), by_column(("passthrough", [0, 2])), Ridge()))
    with joblib.parallel_config("threading"):
        with sklearn.config_context(transform_output="pandas"):
            inside = fit(learner, n_jobs=2)
        later = inside.sensitivity()
    assert inside.effect == approx(same.effect)
    assert later.robustness_value == approx(same.sensitivity().robustness_value)


def given_frame(asked, formula, data=DATA):
    seen = []

    def keep(x):
        seen.append(x.set_index("a", drop=False))
        return x[["a"]]

    fit(ending(by_column((FunctionTransformer(keep), asked)), Ridge()), data=data, formula=formula)
    return pd.concat(seen).drop_duplicates().loc[data["a"]].reset_index(drop=True)


@pytest.mark.parametrize("term", ["g", "C(g)", "factor(g)", "C(g, contr.sum)", "g * b"])
def test_a_factor_that_is_named_has_its_own_labels(term):
    assert given_frame(["a", "g"], f"t ~ {term} + a")["g"].tolist() == DATA["g"].tolist()


def test_levels_that_the_formula_cannot_tell_apart_share_a_label():
    data = DATA.assign(west=DATA["g"] == "west")
    labels = given_frame(["a", "g"], "t ~ a + west + g", data)["g"]
    assert labels.tolist() == np.where(data["g"] == "south", "south", "north or west").tolist()


@pytest.mark.parametrize("dtype", [object, "string"])
def test_factors_have_the_dtype_that_a_selector_looks_for(dtype):
    learner = one_hot(select(dtype_include=dtype), select(dtype_exclude=dtype))
    assert fit(learner).effect == approx(fit(one_hot(["g"], ["a", "b"])).effect)


def test_a_benchmark_can_leave_out_a_column_that_is_named():
    chosen = ending(
        by_column(("passthrough", ["a", "b"]), (OneHotEncoder(drop="first"), ["g"])), Ridge()
    )
    first, second = (
        fit(m, propensity_model=None).sensitivity(benchmark=["b", "g"]) for m in (chosen, Ridge())
    )
    pd.testing.assert_frame_equal(first.table, second.table)


def test_subgroups_know_the_names_too():
    data, learner = DATA.assign(half=DATA["school"] % 2), one_hot(["g"], ["a"])
    alone = [fit(learner, data=part).effect for _, part in data.groupby("half")]
    assert fit(learner, data=data, by="half").params.tolist() == approx(alone)


def test_names_that_boosting_libraries_refuse_are_rewritten():
    class Fussy(Ridge):
        __module__ = "lightgbm.sklearn"

        def __init__(self, wanted=("a",)):
            super().__init__()
            self.wanted = wanted

        def fit(self, x, y):
            assert list(x) == ["a", "g_T.south_", "g_T.west_", "a_b"]
            return super().fit(x, y)

    formula = "t ~ a + g + a:b"
    assert fit(Fussy(), formula=formula).effect == approx(fit(Ridge(), formula=formula).effect)


def test_a_flat_predict_proba():
    class Flat(LogisticRegression):
        def predict_proba(self, x):
            return super().predict_proba(x)[:, 1]

    class LogOdds(LogisticRegression):
        predict_proba = LogisticRegression.decision_function

    assert fit(Flat(), "score").effect == fit(LogisticRegression(), "score").effect
    with pytest.raises(cc.EstimationError, match="outside 0 to 1"):
        fit(LogOdds(), "score")


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (searched(Ridge(), GroupKFold(2)), "GroupKFold in outcome_model splits by groups"),
        (
            VotingRegressor([("k", make_pipeline(KNeighborsRegressor()))]),
            "KNeighborsRegressor takes no",
        ),
        (
            searched(ending(KNeighborsRegressor()), 2),
            "KNeighborsRegressor takes no",
        ),
        (one_hot(["g"], ["age"]), "Given a frame of 'a', 'g'.* 'b'"),
        (ending(FunctionTransformer(lambda x: x.a), Ridge()), "as an array.*For a frame, begin"),
        (one_hot(select(dtype_include="int64"), ["a"]), "numbers are all floats"),
    ],
)
def test_refusals(learner, message):
    with pytest.raises(cc.CausalComboError, match=message):
        fit(learner, weights="w")
