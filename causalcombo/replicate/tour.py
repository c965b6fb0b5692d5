"""``python -m causalcombo``: each estimator's plain call, on the bundled real data."""

from __future__ import annotations

import textwrap
from typing import Any

import causalcombo as cc


def _show(heading: str, question: str, fit: Any, reading: str) -> None:
    before, after = (textwrap.fill(text, 78) for text in (question, reading))
    print(f"{heading}\n\n{before}\n\n{fit.summary()}\n\n{after}\n\n", flush=True)


def run() -> None:
    """Print three analyses: what each asks and assumes, its summary, and how to read it."""
    experiment = cc.nawt("treat ~ 1", cc.datasets.load_dehejia_wahba(), outcome="re78")
    fit = cc.nawt(
        "treat ~ age + educ + black + hisp + married + nodegr + re74 + re75",
        cc.datasets.load_dehejia_wahba("psid"),
        outcome="re78",
    )
    _show(
        "1. nawt: job training and earnings (LaLonde 1986; Dehejia and Wahba 1999)",
        "What did training do to the 1978 earnings of the 185 men who got it? They are compared "
        "with 2,490 men from the PSID survey, weighted to resemble them. This assumes that the "
        "covariates hold everything that drives both training and earnings.",
        fit,
        f"The randomised experiment gives {experiment.effect:,.0f} dollars (se "
        f"{experiment.se:,.0f}), and the survey {fit.effect:,.0f} (se {fit.se:,.0f}). Few of its "
        f"men are like the trained: they are worth {fit.ess['control']:.0f} equally weighted ones.",
    )

    data = cc.datasets.load_pension().eval("assets = 1000 * nettfa")
    combined = cc.sce("assets ~ inc + age + marr + fsize + [p401k ~ e401k]", data)
    _show(
        "2. sce: 401(k) plans and saving (Abadie 2003)",
        "Does taking part in a 401(k) plan raise net financial assets? Eligibility is the "
        "instrument. It is assumed to be as good as random given income, age and family, and to "
        "matter only through participation.",
        combined,
        f"Participation raises assets by about {combined.effect:,.0f} dollars for those whom "
        f"eligibility draws in. TSLS gives {combined.textbook.loc['TSLS', 'estimate']:,.0f}, but "
        "takes assets to be a straight line in income.",
    )

    eligible, others = data[data["e401k"] == 1], data[data["e401k"] == 0]
    regimes = cc.late_2rd(
        "assets ~ inc + age + marr + fsize",
        cc.Regime(eligible, uptake=eligible),
        cc.Regime(others),
        treatment="p401k",
    )
    low, high = regimes.predict({"inc": [20, 60], "age": 40, "marr": 1, "fsize": 3})["effect"]
    _show(
        "3. late_2rd: the same from two regimes, and by income",
        "Eligible and ineligible households are two regimes, under the assumptions above. The "
        "estimator never needs one household's assets and participation together.",
        regimes,
        f"The mean effect is {regimes.effect:,.0f} dollars. For a family of three, aged 40, it is "
        f"{low:,.0f} at an income of 20,000 dollars, and {high:,.0f} at 60,000.",
    )
    print("More: python -m causalcombo replicate --help")
