"""Outcome models, learners and the user's own scores."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import causalcombo as cc
from tests import named
from tests.cases import in_turn

FORMULA = "t ~ x1 + x2"
AIPW = {"outcome": "y", "estimator": "aipw"}
LOGIT = make_pipeline(StandardScaler(), LogisticRegression())


@pytest.fixture(scope="module")
def data(study):
    score = 1 / (1 + np.exp(0.4 * study["x2"] - 0.8 * study["x1"]))
    return study.assign(p=score, event=1 * (study["y"] > 1), visits=np.exp(study["y"] / 2) // 1)


@pytest.mark.parametrize("estimator", ["aipw", "wls"])
@pytest.mark.parametrize(
    ("model", "y", "family"),
    [("logit", "event", sm.families.Binomial()), ("poisson", "visits", sm.families.Poisson())],
)
def test_glms_match_statsmodels_and_are_stacked(data, errors_agree, estimator, model, y, family):
    options = {"estimator": estimator, "outcome_model": model, "outcome": y, "alpha": 1}
    fit, t = named.nawt(FORMULA, data, weights="w", **options), data["t"]
    own = (fit.weights * data["w"])[~t]
    weights = own if estimator == "wls" else data["w"][~t]
    error = data[y] - smf.glm(
        f"{y} ~ x1 + x2", data[~t], family=family, var_weights=weights
    ).fit().predict(data)
    assert fit.effect == approx((error[t] @ data["w"][t] - error[~t] @ own) / data["w"][t].sum())
    step = 1e-4 * np.random.default_rng(0).normal(size=len(data))
    up, down = (
        named.nawt(FORMULA, data, weights=data["w"] * (1 + s), **options) for s in (step, -step)
    )
    assert (up.effect - down.effect) / 2 == approx(step @ fit.influence["ATT"], rel=1e-4)
    errors_agree(FORMULA, data, estimand="ATE", **options)


@pytest.mark.parametrize("cov_type", ["HC3", "bootstrap"])
@pytest.mark.parametrize("model", ["logit", "poisson"])
def test_a_level_without_events_has_no_risk(data, model, cov_type):
    frame = data.assign(event=data["event"] * (data["stratum"] > 0))
    options = {"outcome": "event", "estimator": "wls", "cov_type": cov_type, "n_boot": 30}
    saturated, linear = (
        named.nawt("t ~ C(stratum)", frame, outcome_model=m, **options) for m in (model, "linear")
    )
    assert (saturated.effect, saturated.se) == approx((linear.effect, linear.se), rel=1e-4)


def test_given_scores_are_the_textbook_estimator(data):
    fit = named.nawt(
        FORMULA,
        data,
        outcome="y",
        estimand="ATE",
        estimator="ht",
        propensity_model="p",
        cov_type="HC0",
    )
    terms = data["y"] * (data["t"] / data["p"] - ~data["t"] / (1 - data["p"]))
    assert (fit.effect, fit.se) == approx((terms.mean(), terms.std(ddof=0) / 30))
    assert fit.propensity_scores.to_numpy() == approx(data["p"].to_numpy())
    assert "takes the scores as known" in fit.summary().as_text()
    shuffled = named.nawt(FORMULA, data, propensity_model=data["p"].sample(frac=1, random_state=0))
    assert shuffled.weights.equals(named.nawt(FORMULA, data, propensity_model="p").weights)


CASES = [
    {"propensity_model": "p"},
    {"propensity_model": LOGIT, "estimator": "aipw", "outcome_model": LinearRegression()},
    {"method": "cb", "estimator": "wls", "outcome_model": LinearRegression()},
]


@pytest.mark.parametrize(("options", "estimand"), in_turn(CASES, ["ATE", "ATO", "AO"]))
@pytest.mark.doubtful
def test_it_goes_with_everything(data, goes_with_everything, errors_agree, options, estimand):
    goes_with_everything(data, **options)
    errors_agree(FORMULA, data, estimand=estimand, **options)


class Spy(RegressorMixin, BaseEstimator):
    """Fails if it is asked about a cluster that it has seen; the last column is the cluster."""

    def fit(self, x, y):
        self.seen_, self.mean_ = set(x[:, -1]), y.mean()
        return self

    def predict(self, x):
        assert not self.seen_ & set(x[:, -1])
        return np.full(len(x), self.mean_)


def test_folds_keep_clusters_whole(data):
    options = AIPW | {"outcome_model": Spy(), "outcome_formula": "~ cluster"}
    assert named.nawt(FORMULA, data, cluster="cluster", **options).se > 0
    with pytest.raises(cc.EstimationError, match="AssertionError"):
        named.nawt(FORMULA, data, **options)


def test_learners_are_cloned_and_seeded(data):
    forest = make_pipeline(FunctionTransformer(lambda x: x), RandomForestRegressor(3, max_depth=3))
    first = named.nawt(FORMULA, data, outcome_model=forest, **AIPW)
    with joblib.parallel_config("threading"):
        again = named.nawt(FORMULA, data[::-1], outcome_model=forest, n_jobs=2, **AIPW)
    assert again.effect == approx(first.effect, rel=1e-9)
    assert named.nawt(FORMULA, data, outcome_model=forest, seed=1, **AIPW).effect != first.effect
    assert not hasattr(forest[-1], "estimators_") and forest[-1].random_state is None
    assert pickle.loads(pickle.dumps(first)).effect == first.effect


def test_a_classifier_predicts_risks(data):
    learned, logit = (
        named.nawt(FORMULA, data, outcome="event", estimator="aipw", outcome_model=model)
        for model in (LOGIT, "logit")
    )
    assert abs(learned.effect - logit.effect) < 0.2 * logit.se


@pytest.mark.doubtful
def test_auto_finds_a_step_that_the_terms_miss():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1000, 2))
    step = np.abs(x[:, 0]) > 1
    t = rng.random(1000) < 0.3 + 0.4 * step
    frame = pd.DataFrame(x, columns=["x1", "x2"]).assign(t=t, w=rng.integers(1, 3, 1000))
    frame["y"] = t + 3 * step + x[:, 1] + rng.normal(size=1000) / 2
    auto, linear = (
        named.nawt(FORMULA, frame, weights="w", outcome_model=m, **AIPW) for m in ("auto", "linear")
    )
    assert abs(auto.effect - 1) < 3 * auto.se < 0.15 < 1 < linear.effect - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_model": "logit"}, r"'y' lies outside 0 to 1 in \d+ rows"),
        ({"outcome_model": "poisson"}, r"'y' is negative in \d+ rows"),
        ({"outcome_model": "auto", "estimator": "hajek"}, "estimator='aipw' or 'wls'"),
        ({"outcome_model": "forest"}, "also takes a scikit-learn estimator"),
        ({"outcome_model": Ridge}, r"write Ridge\(\)"),
        ({"outcome_model": LOGIT}, "is a classifier, and the outcome 'y'"),
        ({"outcome_model": SVC()}, "predict_proba"),
        ({"outcome_model": Ridge(-1)}, "Ridge failed on a fold"),
        ({"outcome_model": KNeighborsRegressor(), "weights": "w"}, "takes no sample_weight"),
        ({"propensity_model": Ridge()}, "predict_proba"),
        ({"propensity_model": DecisionTreeClassifier()}, r"\d+ rows an infinite weight"),
        ({"propensity_model": "w"}, "'w' lie outside 0 to 1"),
        ({"propensity_model": "p", "method": "cb"}, "nothing to act on"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(cc.CausalComboError, match=message):
        named.nawt(FORMULA, data, **AIPW | options)
