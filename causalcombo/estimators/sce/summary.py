"""The page of a result of `sce`, and its rows in a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.estimators.sce.details import Details
from causalcombo.inference import Inference
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.report import Measured, Summary, Table, inference_table, textbook_table

if TYPE_CHECKING:
    from causalcombo.estimators.sce.result import SceResult


def page(fit: SceResult, alpha: float) -> Summary:
    """The facts, the estimate, the familiar ones, the candidates and their tests."""
    details, inverted = fit._details, fit._inference.inverted[0]
    several = details.n_instruments > 1
    test = "leave-out test" if several else "Anderson-Rubin"
    absorbed = details.evidence.equation.study.absorbed if details.evidence else ()
    facts = {
        "Dep. variable": details.names.outcome,
        "Treatment": details.names.treatment,
        "Its values": _values(details) if details.dose else None,
        "Instrument" + "s" * several: shorten(details.names.instrument, 36),
        "No. instruments": details.n_instruments if several else None,
        "Absorbed": listing(absorbed, 3) or None,
        "Anchor": details.anchor,
        "Bias estimate": details.bias,
        "Interval": test if inverted else None,
        **fit._sampling_facts(),
        "Outcomes observed": details.observed,
        **_first_stage(details),
        "Hansen's J": fit.j_test and _pvalue(fit.j_test.pvalue),
        "Random assignment": details.alarm and "rejected, see [1]",
        "Bias by model check": details.check and str(details.check),
        "Validity test": _pvalue(details.validity.pvalue),
    }
    marked = [
        text + details.mark(name)
        for name, text in zip(details.candidates.names, details.descriptions, strict=True)
    ]
    tables = [inference_table(fit._inference, alpha)]
    if details.auto:
        tables.append(textbook_table(fit.textbook))
    tables += [fit._candidate_table(marked), *_hausman_tables(details)]
    notes = [details.alarm, *fit._combination_notes(), fit._against_anchor(alpha)]
    if inverted:
        source = "inverts UJIVE's test" if several else "is the anchor's Anderson-Rubin set"
        how = "many and weak the instruments are" if several else "weak the instrument is"
        notes.append(
            f"The interval {source}, stretched to hold the estimate. It holds however {how}, and "
            "however biased the other candidates."
        )
    method = "Synthetic" if len(marked) > 1 else details.method[0].upper() + details.method[1:]
    what = "average causal response" if details.dose else "complier average causal effect"
    unique = dict.fromkeys(filter(None, [*notes, *fit._core.notes]))
    return Summary(f"{method} estimate of the {what}", facts, tables, list(unique))


def _values(details: Details) -> str:
    """A dose's range, or its few values with their shares, which show up a miscoded one."""
    doses, weights = details.doses
    values, places = np.unique(doses[weights > 0], return_inverse=True)
    if len(values) > 3:
        return f"{values[0]:.4g} to {values[-1]:.4g}"
    shares = np.bincount(places, weights[weights > 0]) / weights.sum()
    return ", ".join(f"{v:.4g} ({s:.0%})" for v, s in zip(values, shares, strict=True))


def _first_stage(details: Details) -> dict[str, str | None]:
    """What the instruments do by themselves, as far as the study shows it."""
    if (uptake := details.uptake) is None:
        return {"Effective F": f"{details.strength:,.1f}"}
    by_form = details.determined or details.evidence is not None
    both = len(details.names.covariates) > 1 and not by_form
    how = "unadjusted" if details.names.assignment_terms is None else "reweighted"
    how = "given the formula" if by_form else how
    plain, adjusted = (str(Measured(*uptake.intention_to_treat(adjusted=a))) for a in (False, True))
    stage = Measured(uptake.effects.estimates[1], uptake.effects.se[1])
    shares: dict[str, str | None] = {"First stage": str(stage)}
    if not np.isnan(uptake.compliers):
        shares = {
            f"Compliers, {how}": f"{uptake.compliers:.1%}",
            "Compliers, adjusted": f"{stage.value:.1%}" if both else None,
            "Always-takers": f"{uptake.always_takers:.1%}",
            "Never-takers": f"{uptake.never_takers:.1%}",
        }
    effect = "Reduced form" if details.evidence else f"Intention to treat, {how}"
    return shares | {
        "First-stage F": f"{details.strength:,.1f}",
        effect: plain,
        "Intention to treat, adjusted": adjusted if both else None,
    }


def table_rows(fit: SceResult) -> dict[str, Any]:
    """What `table` can show of the first stage and of TSLS."""
    details, uptake = fit._details, fit._details.uptake
    rows = {
        "first_stage": Measured(details.strength, places=1),
        "anderson_rubin": fit.anderson_rubin,
    }
    # A reader takes that label for what Stata gives, which the default's own candidate is not.
    if not details.auto and "tsls" in details.candidates.names:
        tsls = Measured(*fit.candidates.loc["tsls", ["estimate", "se"]])
    elif details.auto or uptake is None:
        tsls = Measured(*fit._textbook.loc["TSLS"])
    else:
        tsls = Measured(*(part[0] for part in uptake.ratio(adjusted=True)))
    if uptake is not None:
        rows["intention_to_treat"] = Measured(*uptake.intention_to_treat(adjusted=True))
        if not details.dose and "instrument" in details.comparison.sampling.compared.codings:
            stage = uptake.effects.select([1])
            rows["compliers"] = Measured(abs(stage.estimates[0]), stage.se[0], places=3)
        if details.evidence is None:
            rows["control_mean"] = Measured(uptake.control_mean)
    return rows | {"tsls": tsls}


def _hausman_tables(details: Details) -> list[Table]:
    test, names = details.hausman, details.candidates.names
    pvalues = pd.Series([test.pvalue, *test.each], ["jointly", *names], name="p-value").dropna()
    title = f"Hausman tests against {details.anchor}"
    return [Table(pvalues.to_frame().T, title=title, digits=3)] if len(pvalues) else []


def against_anchor(details: Details, effect: Inference, alpha: float) -> str | None:
    """Say why, if the estimate is significant and its anchor is not."""
    anchor = details.candidates.names.index(details.anchor)
    pvalue = details.candidates.pvalues[anchor]
    if effect.inverted[0] or not effect.pvalues[0] < alpha <= pvalue:
        return None
    share, test = 1 - details.synthesis.weights[anchor], details.hausman.pvalue
    verdict = (
        "rejects their agreement with the anchor, so rely on the anchor"
        if test < alpha
        else "finds no bias in them, but could miss one of this size, so report the anchor too"
    )
    return (
        f"The estimate is significant at {100 * alpha:g}% and {details.anchor} by itself is not "
        f"({_pvalue(pvalue)}). The difference comes from the {share:.0%} of the weight on "
        "other candidates, most of which assume that compliers are like others with the same "
        f"covariates. The Hausman test ({_pvalue(test)}) {verdict}."
    )


def _pvalue(value: float) -> str | None:
    if np.isnan(value):
        return None
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
