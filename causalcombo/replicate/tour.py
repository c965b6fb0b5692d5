"""``python -m causalcombo``: each estimator once, on the bundled real data."""

from __future__ import annotations

import textwrap
from typing import Any

import causalcombo as cc
from causalcombo.replicate import pension


def _show(heading: str, question: str, fit: Any, reading: str) -> None:
    before, after = (textwrap.fill(text, 78) for text in (question, reading))
    print(f"{heading}\n\n{before}\n\n{fit.summary()}\n\n{after}\n\n", flush=True)


def run() -> None:
    """Print three analyses: what each asks and assumes, its summary, and how to read it."""
    lalonde = cc.datasets.load_lalonde()
    experiment = cc.nawt("treat ~ 1", lalonde[lalonde["exper"] == 1], outcome="re78")
    fit = cc.nawt(
        "treat ~ age + educ + black + hisp + married + nodegr + re74 + re75 + I(re75 == 0)"
        " + I(re75**2)",
        lalonde[(lalonde["treat"] == 1) | (lalonde["exper"] == 0)],
        outcome="re78",
    )
    differences = fit.balance()[["smd_before", "smd_after"]].abs().max()
    _show(
        "1. nawt: job training and earnings (LaLonde 1986)",
        "What did training do to the 1978 earnings of the 297 men who got it? They are compared "
        "with 2,490 men from the PSID survey, weighted to resemble them. This assumes that the "
        "covariates hold everything that drives both training and earnings.",
        fit,
        f"The randomised experiment gives {experiment.effect:,.0f} dollars (se "
        f"{experiment.se:,.0f}). Weighting gives {fit.effect:,.0f} (se {fit.se:,.0f}), "
        f"and its controls are worth only {fit.ess['control']:.0f} equally weighted men. "
        f"The groups differed by up to {differences['smd_before']:.1f} standard deviations, and "
        f"now by at most {differences['smd_after']:.2f}. Without the square of re75 the fit warns "
        "of imbalance: add terms until the groups balance, and only then look at the effect.",
    )

    data = pension.load()
    combined = pension.synthetic(data)
    anchor = combined.candidates.loc["tsls"]
    _show(
        "2. sce: 401(k) plans and saving (Abadie 2003)",
        "Does taking part in a 401(k) plan raise net financial assets? Eligibility is the "
        "instrument. It is assumed to be as good as random given income, age and family, and to "
        "matter only through participation.",
        combined,
        f"Participation raises assets by about {combined.effect:,.0f} dollars for those whom "
        f"eligibility draws in. The anchor, reweighted TSLS, gives {anchor['estimate']:,.0f}; the "
        "other candidates get weight only as far as they agree with it.",
    )

    curve = pension.two_regimes(data, "center(inc) + center(age) + marr + fsize", basis="linear")
    _show(
        "3. late_2rd: how that effect varies with income",
        "Eligible and ineligible households are two regimes, each reweighted to the covariates of "
        "all households. The assumptions are those above. The estimator never needs one "
        "household's assets and participation together.",
        curve,
        f"The mean effect is {curve.effect:,.0f} dollars, and it changes by "
        f"{curve.params['center(inc)']:+,.0f} (se {curve.bse['center(inc)']:,.0f}) with each "
        "further 1,000 dollars of income.",
    )
    print("More: python -m causalcombo replicate --help")
