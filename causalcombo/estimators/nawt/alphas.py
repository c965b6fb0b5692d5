"""What a result says of ``alpha='auto'``: the risk of each alpha, and why one was chosen."""

from __future__ import annotations

import numpy as np
import pandas as pd

from causalcombo.comparison.data import Data
from causalcombo.nuisance.propensity.alpha import ALPHAS, PAPER, Choice, Chooser, Risk
from causalcombo.nuisance.propensity.model import coordinates
from causalcombo.nuisance.propensity.scheme import Scheme


def risk_tables(spec: Scheme, data: Data) -> dict[str, pd.DataFrame]:
    """For each model, the risk of each alpha that "auto" considers, and its parts."""
    overlap = coordinates(spec, data)
    tables = {}
    for name in spec.estimand.models:
        risks = Chooser(spec, data, overlap, name).risks()
        rows = [risks.get(alpha, Risk(np.nan, np.nan, np.nan)) for alpha in ALPHAS]
        table = pd.DataFrame(rows, index=pd.Index(ALPHAS, name="alpha"))
        tables[name] = table.assign(risk=table.sum(axis=1, skipna=False))
    return tables


def alpha_note(model: str, alpha: float, choice: Choice) -> str:
    """Which alpha a model got, and why."""
    whose, paper = "" if model == "all" else f" for the {model} rows", f"the paper's {PAPER:g}"
    if choice.risks is None:
        return f"alpha='auto' kept {paper}{whose}: a screen of its weights shows no breakdown."
    reason = "no solution"
    if PAPER in choice.risks:
        times = choice.risks[PAPER] / min(choice.risks.values())
        reason = f"{times:,.1f} times the least risk of imbalance and uneven weights"
    if alpha == PAPER:
        return f"alpha='auto' kept {paper}{whose}: it has only {reason}."
    return (
        f"alpha='auto' chose {alpha:g}{whose}, the least risky, because {paper} has "
        f"{reason}. See alpha_risk."
    )
