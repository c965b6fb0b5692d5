"""The fits that each release is held to."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import causalcombo as cc
from tests import named


def with_design(frame, seed):
    rng = np.random.default_rng(seed)
    extra = {"w": rng.uniform(0.5, 2, len(frame)), "g": rng.integers(60, size=len(frame))}
    return frame.assign(**extra, kind=rng.choice(["a", "b", "c"], len(frame)))


def with_more(frame):
    """Columns for further options. `y_seen` is lost more often as x1 rises."""
    rng, n = np.random.default_rng(7), len(frame)
    return frame.assign(
        h=rng.integers(40, size=n),
        stratum=frame["g"] % 6,
        site=rng.integers(8, size=n),
        y_seen=frame["y"].mask(rng.logistic(size=n) < 0.6 * frame["x1"] - 1.5),
        high=1 * (frame["y"] > frame["y"].median()),
        events=rng.poisson(np.exp(0.3 * frame["x1"])),
        gappy=frame["x2"].mask(rng.random(n) < 0.1),
        b1=1 * (frame["x1"] > 0),
        b2=1 * (frame["x2"] > 0),
    )


@cache
def study():
    data = with_more(with_design(cc.datasets.simulate_kang_schafer(2000, seed=1), 0))
    return data.assign(dose=data["t"] * (1 + data["site"] % 2), score=1 / (1 + np.exp(data["x1"])))


def trial(mechanism="two-sided", study=()):
    data = cc.datasets.simulate_noncompliance(2000, mechanism, seed=1, **dict(study))
    return with_more(with_design(data, 0))


def paired():
    data = trial()
    data["pair"] = data.groupby("z").cumcount()
    return data[data["pair"] < data["z"].value_counts().min()]


def imputed(data):
    draws = np.random.default_rng(3).normal(size=(3, len(data)))
    return [data.assign(x2=data["gappy"].fillna(pd.Series(d, data.index))) for d in draws]


def learner(kind):
    from sklearn import linear_model

    return {"ridge": linear_model.Ridge, "logit": linear_model.LogisticRegression}[kind]()


def nawt(formula="t ~ x1 + x2 + x3 + x4", data=None, **options):
    data = study() if data is None else data
    return named.nawt(formula, data, **{"outcome": "y"} | options)


def sce(mechanism="two-sided", formula="y ~ x1 + x2 + x3 + x4 + [d ~ z]", study=(), **options):
    data = options.pop("data") if "data" in options else trial(mechanism, study)
    return named.sce(formula, data, **{"n_boot": 200} | options)


def hc3(**options):
    return sce(**{"cov_type": "HC3"} | options)


def late(formula="y ~ x1 + x2", shares=False, shift=0.0, cells=False, **options):
    data = cc.datasets.simulate_two_regimes(3000, n_covariates=2, shift=shift, seed=1)
    options = {"cov_type": "HC0"} | options | ({"target": data.target} if shift else {})
    regimes = []
    for j in (1, 0):
        outcomes, treated, uptake = (
            with_design(getattr(data, f"{name}{j}"), j)
            for name in ("outcomes", "treated", "uptake")
        )
        outcomes, uptake = (
            f.assign(h=np.arange(len(f)) % 37, stratum=f["g"] % 6, b1=1 * (f["x1"] > 0))
            for f in (outcomes, uptake)
        )
        if cells:
            outcomes, uptake = cc.collapse(outcomes, "b1", "y"), cc.collapse(uptake, ["b1", "d"])
        known = {"treated": treated, "share": getattr(data, f"share{j}"), "share_n": 5000}
        regimes.append(cc.Regime(outcomes, **(known if shares else {"uptake": uptake})))
    treatment = {} if shares else {"treatment": "d"}
    return cc.late_2rd(formula, *regimes, n_centres=30, **treatment, **options)


def pension(**options):
    formula = "nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]"
    return named.sce(formula, cc.datasets.load_pension(), **options)


def lalonde(**options):
    formula = "exper ~ age + educ + black + hisp + married + nodegr + re74 + re75"
    return named.nawt(formula, cc.datasets.load_lalonde(), outcome="re78", **options)


DRAWS = {"cov_type": "bootstrap", "n_boot": 60}
DESIGN = {"weights": "w", "cluster": "g"}
TERMS = "t ~ bs(x1, df=4) + poly(x2, 2) + C(kind) * x3 + I(x4^2) + ns(x4, 2) + I(x1 > 0)"
FITS = {
    "nawt": nawt,
    "nawt terms": lambda: nawt(TERMS, method="cb"),
    "nawt no outcome": lambda: nawt(outcome=None),
    "nawt ATE": lambda: nawt(estimand="ATE"),
    "nawt ATE combined": lambda: nawt(estimand="ATE", combined=True, alpha=1, cov_type="HC0"),
    "nawt ATC wls": lambda: nawt(estimand="ATC", estimator="wls", weights="w"),
    "nawt ATO ht": lambda: nawt(estimand="ATO", estimator="ht"),
    "nawt AO aipw": lambda: nawt(estimand="AO", estimator="aipw", alpha=0),
    "nawt clusters": lambda: nawt(alpha=2, **DESIGN),
    "nawt clusters HC0": lambda: nawt(cov_type="HC0", **DESIGN),
    "nawt draws": lambda: nawt(**DRAWS),
    "nawt cluster draws": lambda: nawt(method="cb", estimand="ATE", **DRAWS, **DESIGN),
    "nawt two-step": lambda: nawt(method="both", alpha=2, cov_type="HC0", cluster="g"),
    "nawt cue": lambda: nawt(method="both", gmm="cue", alpha=2, cov_type="HC0"),
    "nawt LaLonde": lalonde,
    "nawt LaLonde IPW": lambda: lalonde(alpha=0),
    "sce": sce,
    "sce one-sided": lambda: sce("ding-lu", bias="shrunk"),
    "sce split": lambda: sce(bias="split", anchor="iv", seed=3),
    "sce HC0": lambda: sce(cov_type="HC0", formula="y ~ x1 + C(kind) + [d ~ z]"),
    "sce no covariates": lambda: sce(formula="y ~ [d ~ z]"),
    "sce clusters": lambda: sce(**DESIGN),
    "sce clusters HC0": lambda: sce(cov_type="HC0", interval="widened", **DESIGN),
    "sce assignment": lambda: sce(study={"confounding": 0.7}, assignment="~ x1"),
    "sce pension": lambda: pension(cov_type="HC0", assignment="~ inc + I(inc^2) + age"),
    "combine": lambda: cc.combine([1, 1.6, 0.7], np.diag([0.25, 0.01, 0.04]), anchor=0),
    "late": late,
    "late Wald": lambda: late("y ~ 1", shares=True),
    "late linear": lambda: late(basis="linear", shares=True),
    "late clusters": lambda: late(**DESIGN),
    "late draws": lambda: late(basis="linear", shares=True, **DRAWS),
    "late cluster draws": lambda: late(basis="linear", **DRAWS, **DESIGN),
    "late dwls": lambda: late(method="dwls", design="one-experiment"),
    "late iwls": lambda: late(method="iwls", trim=0.15, basis="linear"),
    "late sep": lambda: late(method="sep", trim=0.15, shares=True),
    "late dls": lambda: late(method="dls", bandwidth=2.0),
}
SURVEY = {**DESIGN, "strata": "stratum"}
LOST = {"outcome": "y_seen", "attrition": "~ x1"}
LOST_TRIAL = {"formula": "y_seen ~ x1 + x2 + [d ~ z]", "attrition": "~ x1"}
AIPW = {"estimator": "aipw"}
LEVELS = {"formula": "dose ~ x1 + x2 + x3", "reference": 0}
FITS |= {
    "nawt attrition": lambda: nawt(**LOST),
    "nawt attrition aipw": lambda: nawt(estimand="ATE", **LOST, **AIPW, **DESIGN),
    "nawt attrition pooled": lambda: nawt(outcome="y_seen", attrition="~ t + x1", cov_type="HC0"),
    "nawt attrition draws": lambda: nawt(method="cb", **LOST, **DRAWS),
    "nawt strata": lambda: nawt(**SURVEY),
    "nawt strata rows": lambda: nawt(strata="site", cov_type="HC0"),
    "nawt strata draws": lambda: nawt(method="cb", **SURVEY, **DRAWS),
    "nawt two ways": lambda: nawt(cluster=["g", "h"]),
    "nawt two ways HC0": lambda: nawt(cluster=["g", "h"], cov_type="HC0"),
    "nawt kernel": lambda: nawt(method="kernel"),
    "nawt kernel ATE": lambda: nawt(method="kernel", estimand="ATE", **AIPW, **DESIGN),
    "nawt penalty": lambda: nawt(method="cb", penalty=5),
    "nawt penalty score": lambda: nawt(penalty=2, estimand="ATC", cov_type="HC0"),
    "nawt trim": lambda: nawt(trim=(0.15, 0.85)),
    "nawt trim optimal": lambda: nawt(trim="optimal", estimand="ATE", **DESIGN),
    "nawt logit outcome": lambda: nawt(outcome="high", outcome_model="logit", **AIPW),
    "nawt poisson": lambda: nawt(outcome="events", outcome_model="poisson", estimator="wls"),
    "nawt outcome learner": lambda: nawt(outcome_model=learner("ridge"), **AIPW),
    "nawt learners": lambda: nawt(
        propensity_model=learner("logit"), outcome_model=learner("ridge"), **AIPW, **DESIGN
    ),
    "nawt stack": lambda: nawt(outcome_model="auto", **AIPW),
    "nawt own scores": lambda: nawt(propensity_model="score", estimand="ATE"),
    "nawt indicator": lambda: nawt("t ~ x1 + gappy", missing="indicator"),
    "nawt dropped": lambda: nawt("t ~ x1 + gappy", **DESIGN),
    "nawt levels": lambda: nawt(method="cb", outcome="high", **LEVELS),
    "nawt levels design": lambda: nawt(treated=2, **LEVELS, **AIPW, **SURVEY),
    "nawt levels draws": lambda: nawt(alpha=0, **LEVELS, **DRAWS),
    "nawt by": lambda: nawt(by="kind"),
    "nawt by splines": lambda: nawt("t ~ bs(x1, df=4) + x2", by="x3 > 0", cov_type="HC0"),
    "nawt by clusters": lambda: nawt(by="kind", **DESIGN),
    "nawt by draws": lambda: nawt(by="b2", method="cb", **DRAWS),
    "nawt by whole strata": lambda: nawt(by="stratum < 3", **SURVEY),
    "nawt ratio": lambda: nawt(outcome="high").ratio(),
    "nawt odds ratio": lambda: nawt(outcome="high", **DESIGN).odds_ratio(),
    "nawt cells": lambda: nawt("t ~ b1 + b2", cc.collapse(study(), ["t", "b1", "b2"], "y")),
    "nawt counts": lambda: nawt(
        "t ~ b1 + b2", cc.collapse(study(), ["t", "b1", "b2", "high"]), outcome="high", **DRAWS
    ),
    "sce HC3": hc3,
    "sce HC3 clusters": lambda: hc3(**DESIGN),
    "sce HC3 assignment": lambda: hc3(study={"confounding": 0.7}, assignment="~ x1"),
    "sce strata": lambda: hc3(**SURVEY),
    "sce two ways": lambda: hc3(cluster=["g", "h"], cov_type="HC0"),
    "sce blocks": lambda: hc3(blocks="site"),
    "sce blocks HC0": lambda: hc3(blocks="site", weights="w", cov_type="HC0"),
    "sce blocks draws": lambda: sce(blocks="site"),
    "sce pairs": lambda: hc3(data=paired(), blocks="pair"),
    "sce attrition": lambda: hc3(**LOST_TRIAL),
    "sce attrition blocks": lambda: hc3(blocks="site", cov_type="HC0", **LOST_TRIAL),
    "sce attrition draws": lambda: sce(**LOST_TRIAL),
    "sce max risk": lambda: hc3(max_risk=1.02),
    "sce by": lambda: hc3(by="kind"),
    "sce by clusters": lambda: hc3(by="b2", **DESIGN),
    "sce ratio": lambda: hc3(formula="high ~ x1 + x2 + [d ~ z]").ratio(),
    "sce odds ratio": lambda: hc3(formula="high ~ x1 + [d ~ z]", cov_type="HC0").odds_ratio(),
    "sce cells": lambda: hc3(
        formula="y ~ b1 + b2 + [d ~ z]", data=cc.collapse(trial(), ["b1", "b2", "d", "z"], "y")
    ),
    "late HC3": lambda: late(basis="linear", cov_type="HC3"),
    "late HC3 kernel": lambda: late(cov_type="HC3", **DESIGN),
    "late strata": lambda: late(basis="linear", **SURVEY),
    "late two ways": lambda: late(basis="linear", cluster=["g", "h"]),
    "late target": lambda: late(shift=0.25),
    "late target linear": lambda: late(shift=0.25, basis="linear", shares=True, cov_type="HC3"),
    "late by": lambda: late(basis="linear", by="kind"),
    "late cells": lambda: late("y ~ b1", cells=True, basis="linear"),
    "joint": lambda: cc.joint({y: nawt(outcome=y) for y in ("y", "high", "events")}),
    "joint HC0": lambda: cc.joint([nawt(estimand=e, cov_type="HC0") for e in ("ATT", "ATE")]),
    "joint survey": lambda: cc.joint([nawt(**SURVEY), nawt(alpha=0, **SURVEY)]),
    "joint slices": lambda: cc.joint([nawt(data=study()[:1500]), nawt(data=study()[500:])]),
    "joint estimators": lambda: cc.joint([hc3(), nawt("d ~ x1 + x2", trial())]),
    "joint ratios": lambda: cc.joint([nawt(outcome=y).ratio() for y in ("high", "events")]),
    "average": lambda: fitted("nawt by clusters").precision_weighted(),
    "combine joint": lambda: cc.combine(fitted("joint estimators"), anchor="fit1"),
    "pool": lambda: cc.pool([nawt(data=data) for data in imputed(study())]),
    "pool sce": lambda: cc.pool([hc3(data=data) for data in imputed(trial())]),
    "pool by": lambda: cc.pool([nawt(data=data, by="kind") for data in imputed(study())]),
    "pool ratios": lambda: cc.pool(
        [nawt(data=d, outcome="high").ratio() for d in imputed(study())]
    ),
}
AUTO = {"method": "auto"}
TIMED = {"outcome": "Surv(days, ended)", "horizon": 2}


def timed(data):
    rng = np.random.default_rng(5)
    event, end = rng.exponential(2 * np.exp(0.3 * data["x1"])), rng.uniform(0, 6, len(data))
    return data.assign(days=np.minimum(event, end), ended=event < end)


FITS |= {
    "nawt auto": lambda: nawt(**AUTO),
    "nawt auto ATE": lambda: nawt(outcome="high", estimand="ATE", **AUTO, **DESIGN),
    "nawt blocks": lambda: nawt("z ~ x1", trial(), blocks="site", estimand="ATE"),
    "nawt Surv": lambda: nawt(data=timed(study()), attrition="~ x1", **TIMED),
    "sce auto": lambda: hc3(study={"confounding": 0.7}, assignment="auto", outcome_model="auto"),
    "sce Surv": lambda: hc3(
        formula="Surv(days, ended) ~ x1 + [d ~ z]", data=timed(trial()), horizon=2
    ),
    "survival": lambda: fitted("nawt Surv").survival([1, 2]),
    "restricted mean": lambda: fitted("sce Surv").restricted_mean(),
    "distribution": lambda: fitted("nawt clusters").distribution([190, 220]),
    "distribution late": lambda: fitted("late").distribution([0, 1]),
    "quantiles": lambda: fitted("sce HC3").quantiles(),
    "quantiles given": lambda: fitted("sce HC3").quantiles([0.5], given="~ x1"),
    "quantiles by": lambda: fitted("nawt by").quantiles([0.25, 0.75]),
    "projection": lambda: fitted("sce HC3").projection("~ x1"),
    "projection late": lambda: fitted("late").projection("~ x1"),
    "effect curve": lambda: fitted("nawt auto").effect_curve("~ x1"),
    "targeting": lambda: fitted("effect curve").targeting(cost=1),
}


def dosed():
    return trial().eval("dose = d + b1 * z + b2")


def instruments(formula="y ~ x1 + [dose ~ z:C(site)] | site + kind", **options):
    return cc.sce(formula, dosed(), **options)


def did(formula="y ~ 1", **options):
    data = cc.datasets.simulate_adoption(300).eval("g = id % 40").eval("w = 1 + id % 3")
    return cc.did(formula, data, **{"time": "year", "cohort": "first_year", "unit": "id"} | options)


def with_trend():
    others = cc.datasets.simulate_noncompliance(1000, seed=2)
    frames = trial().query("z == 1"), trial().query("z == 0"), others[:500], others[500:]
    after, before, *trend = (cc.Regime(own, uptake=own) for own in frames)
    return cc.late_2rd("y ~ 1", after, before, trend=trend, treatment="d")


def large():
    return cc.Large(study(), sample=500)


FITS |= {
    "sce dose": lambda: instruments("y ~ x1 + [dose ~ z]", candidates="tsls"),
    "sce dose paper": lambda: instruments("y ~ x1 + [dose ~ z]", method="paper", **DESIGN),
    "sce instruments": lambda: instruments(candidates="tsls", cov_type="HC0", **DESIGN),
    "sce ujive": lambda: instruments(candidates="ujive"),
    "sce ujive clusters": lambda: instruments(method="paper", **DESIGN),
    "sce outcomes": lambda: hc3(formula="cbind(y, high) ~ x1 + [d ~ z]"),
    "response weights": lambda: fitted("sce dose").response_weights(),
    "nawt outcomes": lambda: nawt(outcome=["y", "high"], **DESIGN),
    "nawt levels blocks": lambda: nawt("kind ~ x1", reference="a", blocks="site"),
    "nawt competing": lambda: nawt(
        data=timed(study()), outcome="Surv(days, ended & b1, competing=ended & !b1)", horizon=2
    ),
    "nawt target": lambda: nawt(target=study().query("x2 > -1")[::3]),
    "nawt large": lambda: nawt(data=large(), alpha=1, **DESIGN),
    "late trend": with_trend,
    "did": did,
    "did never": lambda: did(comparison="never", cov_type="HC0", **DESIGN),
    "did sections": lambda: did("y ~ x", unit=None, method="improved"),
    "did dr": lambda: did("y ~ x", method="dr"),
    "did ipw": lambda: did("y ~ x", method="ipw", **DESIGN),
    "did reg": lambda: did("y ~ x", method="reg"),
    "event study": lambda: fitted("did").event_study(),
    "cohorts": lambda: fitted("did never").cohorts(),
    "plain nawt": lambda: cc.nawt("t ~ x1 + x2", study(), outcome="y_seen"),
    "plain sce": lambda: cc.sce("y ~ x1 + x2 + [d ~ z]", trial()),
    "plain instruments": instruments,
    "plain did": lambda: did("y ~ x"),
    "plain large": lambda: cc.nawt("t ~ x1 + x2", large(), outcome="y"),
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        return FITS[name]()
