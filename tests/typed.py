# mypy: warn-unused-ignores
"""What a type checker knows of results: ``mypy tests/typed.py``. An ignored error must occur."""

from typing import Any, assert_type

import causalcombo as cc


def composites(data: Any, regime: cc.Regime) -> None:
    fit = assert_type(cc.nawt("t ~ x", data, outcome="y"), cc.NawtResult)
    assert_type(cc.nawt("t ~ x", data, outcome=["y", "z"]), cc.JointResult)
    assert_type(cc.nawt("t ~ x", data, outcome=[1.0, 2.0]), cc.NawtResult)
    assert_type(cc.load(fit.save("fit.json")), cc.StoredResult)
    groups = assert_type(cc.nawt("t ~ x", data, outcome="y", by="g"), cc.JointResult)
    assert_type(cc.sce("y ~ [d ~ z]", data, by=["g", "h"]), cc.JointResult)
    assert_type(cc.late_2rd("y ~ x", regime, regime, by="g"), cc.JointResult)
    assert_type(cc.nawt("t ~ x", data, outcome="y", reference=0), cc.LevelsResult)
    assert_type(cc.nawt("t ~ x", data, reference="a", by="g"), cc.JointResult)
    assert_type(cc.sce("y ~ [d ~ z]", data, method="paper", cov_type="HC0"), cc.SceResult)
    assert_type(cc.did("y ~ 1", data, time="t", cohort="g").event_study(), cc.DidEffects)
    assert_type(cc.did("y ~ 1", data, time="t", cohort="g", by="h").cohorts(), cc.JointResult)
    assert_type(groups.fits, dict[Any, Any])
    assert_type(groups.effect_curve().targeting(better="lower"), cc.JointResult)
    assert_type(cc.pool([fit, fit]).quantiles(0.5), cc.PooledResult)
    assert_type(groups.equality.pvalue, float)

    _ = cc.joint([fit, fit]).typo  # type: ignore[attr-defined]
    _ = cc.pool([fit, fit]).typo  # type: ignore[attr-defined]
    groups.projection()  # type: ignore[call-arg]
    groups.effect_curve().targeting(better="lowr")  # type: ignore[arg-type]
    cc.nawt("t ~ x", data, outcom="y")  # type: ignore[call-overload]
    cc.nawt("t ~ x", data, method="scroe")  # type: ignore[call-overload]
    cc.nawt("t ~ x", data, by="g", estimand="AET")  # type: ignore[call-overload]
    cc.sce("y ~ [d ~ z]", data, cov_type="HC1")  # type: ignore[call-overload]
    cc.late_2rd("y ~ x", regime, regime, basis="line")  # type: ignore[call-overload]
    cc.did("y ~ 1", data, time="t", comparison="nevr")  # type: ignore[call-overload]
