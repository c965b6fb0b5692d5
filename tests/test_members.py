"""Every public member and every plot of every kind of result answers, or raises our own error.

A new kind of fit joins by one line in `FITS`. Whatever its members return is walked in turn, so a
new question, or a new result of one, needs no line, unless it has a required argument.
"""

import ast
import inspect
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import causalcombo as cc
from causalcombo.combining import Composite, members
from tests.report.stored.checks import check_round_trip


def study(imputation, n=400):
    rng = np.random.default_rng(0)
    a, z = rng.normal(size=n), rng.integers(2, size=n)
    d = 1 * (rng.logistic(size=n) < 4 * z - 2 + a / 2)
    y, life, followed = 9 + a + d + rng.normal(size=n), *rng.exponential([2, 6], (n, 2)).T
    data = pd.DataFrame({"a": a, "z": z, "d": d, "y": y, "g": np.arange(n) % 2})
    data = data.assign(arm=rng.integers(3, size=n), days=np.minimum(life, followed))
    data = data.assign(died=life < followed, seen=(data.y > 9.5).mask(rng.random(n) < 0.15))
    noise = np.random.default_rng(imputation).normal(size=n)
    return data.assign(a=a + noise * (data.index < 40), seen=data.seen.astype(float))


def late(data, **options):
    regimes = (cc.Regime(part, uptake=part) for part in (data[data.z == 1], data[data.z == 0]))
    return cc.late_2rd("y ~ a", *regimes, treatment="d", n_centres=10, **options)


def did(data, unit="id", **options):
    data = data.assign(id=data.index % 100, year=data.index // 100 + 1)
    data["first"] = np.select([data.id < 10, data.id < 50], [3, 4])
    return cc.did("y ~ a", data, time="year", cohort="first", unit=unit, **options)


def nawt(formula, outcome, **settings):
    return partial(cc.nawt, formula, outcome=outcome, **settings)


TIMED = "Surv(days, died)"
SCORE, PAPER = {"method": "score"}, {"method": "paper", "n_boot": 20}
TSLS = {"candidates": "tsls"}
#: Each kind of fit, and the options that name a model for it.
FITS = {
    "nawt": (nawt("d ~ a", "y"), SCORE),
    "nawt, lost": (nawt("d ~ a", "seen", attrition="~ a"), SCORE),
    "nawt, timed": (nawt("d ~ a", TIMED, horizon=2), SCORE),
    "nawt, no outcome": (nawt("d ~ a", None), SCORE),
    "levels": (nawt("arm ~ a", "y", reference=0), SCORE),
    "levels, timed": (nawt("arm ~ a", TIMED, horizon=2, reference=0, treated=2), SCORE),
    "sce": (partial(cc.sce, "y ~ a + [d ~ z]"), PAPER),
    "sce, lost": (partial(cc.sce, "seen ~ a + [d ~ z]", attrition="~ a"), PAPER),
    "sce, timed": (partial(cc.sce, f"{TIMED} ~ a + [d ~ z]", horizon=2), PAPER),
    "sce, dose": (partial(cc.sce, "y ~ a + [I(d + (a > 0)) ~ z]"), PAPER),
    "sce, several": (partial(cc.sce, "y ~ a + [I(d + (a > 0)) ~ z:C(arm)] | arm"), TSLS),
    "late_2rd": (late, {"method": "dwls", "basis": "linear"}),
    "did": (did, {"method": "dr"}),
    "did, sections": (partial(did, unit=None), {"method": "dr"}),
}
WAYS = {
    "plain": lambda fit: fit(0),
    "by": lambda fit: fit(0, by="g"),
    "pool": lambda fit: cc.pool([fit(0), fit(1)]),
    "joint": lambda fit: cc.joint({"one": fit(0), "other": fit(1)}, independent=False),
    "pool of by": lambda fit: cc.pool([fit(0, by="g"), fit(1, by="g")]),
}
POINTS = {"a": [-0.5, 0.5]}
#: The arguments of the members that need any, or that are quicker with some.
ARGUMENTS = {
    **dict.fromkeys(["predict", "mean_effect", "rule"], (POINTS,)),
    "projection": ("~ a",),
    "targeting": (0.0, "lower"),
    "quantiles": ([0.25, 0.5],),
    "distribution": ([0, 9],),
    "survival": ([1, 2],),
}


def public(thing):
    return [name for name in dir(thing) if name[0] != "_"]


def shape(thing):
    """What sets a kind of result apart: its class, and those of what it is made of."""
    inner = next(iter(thing._fits().values())) if isinstance(thing, Composite) else None
    return type(thing), inner and shape(inner), getattr(thing, "_headlined", None)


def calls(thing):
    for name in public(thing):
        if name in ("t_test", "wald_test"):
            yield name, lambda name=name: getattr(thing, name)(np.ones(len(thing.params)))
        elif name == "plot" and isinstance(thing, cc.Result):
            inner = thing._singles() if isinstance(thing, Composite) else []
            for kind in dict.fromkeys(k for fit in (thing, *inner) for k in fit._plots):
                yield f"plot({kind!r})", lambda kind=kind: thing.plot(kind, Figure().subplots())
        elif not (isinstance(thing, dict) and hasattr(dict, name)) and name != "save":
            yield name, partial(member, thing, name)
    yield "repr", lambda: repr(thing)
    yield "table", lambda: str(cc.table(thing))
    if isinstance(thing, cc.Result):
        yield "save", lambda: check_round_trip(thing)


def member(thing, name):
    found = getattr(thing, name)
    found = found(*ARGUMENTS.get(name, ())) if inspect.isroutine(found) else found
    return found.as_text() if name == "summary" else found


#: The calls that have answered, by the kind of result and of model. Each is made once.
ANSWERED = set()


def walk(thing, path, model, again=False):
    """Yield each call's path, and what it raised. `again` repeats the calls that have answered."""
    for name, call in calls(thing):
        if (key := (shape(thing), model, name)) in ANSWERED and not again:
            continue
        try:
            found = call()
        except Exception as error:
            yield f"{path}.{name}", error
            continue
        ANSWERED.add(key)
        yield f"{path}.{name}", None
        if isinstance(found, cc.Result) or hasattr(found, "_table"):
            # What a composite does with its fits' answers is the same under any model.
            deep = isinstance(found, Composite)
            yield from walk(found, f"{path}.{name}", None if deep else model)


@cache
def fitted(kind, named, imputation, **options):
    estimator, model = FITS[kind]
    return estimator(study(imputation), **(model if named else {}), **options)


def cases():
    for kind, named, way in product(FITS, (False, True), WAYS):
        # A pool of groups adds only its nesting, and joint takes only effects.
        nested = way == "pool of by" and (not named or "," in kind)
        # What a composite does with a variant's answers does not depend on the model.
        repeated = named and "," in kind and way != "plain"
        if not (nested or repeated) and (kind, way) != ("nawt, no outcome", "joint"):
            yield pytest.param(
                kind, named, way, id=f"{kind}-{'named' if named else 'default'}-{way}"
            )


@pytest.mark.parametrize(("kind", "named", "way"), list(cases()))
def test_every_member_answers_or_raises_our_own_error(kind, named, way, monkeypatch):
    # statsmodels collects the garbage for each Holm correction, which would take most of the time.
    monkeypatch.setattr("gc.collect", lambda: 0)
    monkeypatch.setattr("causalcombo.inference.multiple._SIMULATIONS", 2**9)
    monkeypatch.setattr("causalcombo.inference.multiple._BAND_SIMULATIONS", 2**9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        fit = WAYS[way](partial(fitted, kind, named))
        found = dict(walk(fit, "fit", named, again=way == "plain"))
        if way in ("by", "joint"):
            # Groups answer whatever one fit does, save for its plots and its one effect.
            for name, call in calls(fitted(kind, named, 0)):
                if (
                    name.isidentifier()
                    and name not in ("effect", "se")
                    and found.get(f"fit.{name}")
                ):
                    with pytest.raises(cc.CausalComboError):
                        call()
    raw = {k: e for k, e in found.items() if e and not isinstance(e, cc.CausalComboError)}
    assert not raw
    # What every result has must answer, or a result that refused everything would pass.
    always = [k for k in found if k.endswith((".summary", ".repr", ".table", ".params", ".save"))]
    assert not {k: found[k] for k in always if found[k]}


def test_the_members_that_composites_pass_on_are_declared():
    source = ast.parse(inspect.getsource(members))
    declared = {node.name for node in ast.walk(source) if isinstance(node, ast.FunctionDef)}
    classes = (getattr(cc, name) for name in cc.__all__)
    results = [c for c in classes if isinstance(c, type) and issubclass(c, cc.Result)]
    own = {*public(cc.JointResult), *public(cc.PooledResult)}
    assert {name for result in results for name in public(result)} <= own | declared
