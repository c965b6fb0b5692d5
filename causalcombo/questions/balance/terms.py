"""One fit's balance, term by term."""

from __future__ import annotations

from typing import Any

import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.comparison.target import target_of
from causalcombo.errors import DataError
from causalcombo.inference import Sampling
from causalcombo.report import Table

_MOST_SHOWN, _MOST_SUMMARY_TERMS = 20, 40


def balance(comparison: Comparison, terms: Any = None, data: Any = None) -> pd.DataFrame:
    """The fit's own covariates and any further `terms`, before and after weighting."""
    parts, sides = [comparison.columns()], comparison.sides()
    if terms is not None:
        parts.append(comparison.columns(terms, data))
        if lacking := comparison.sampling.people.count(~parts[1].known):
            raise DataError(
                f"The terms are missing in {lacking:,} of the rows that the fit used. Fill "
                "them in the frame, or drop those rows, and fit again."
            )
    table = pd.concat([sides.table(part.x, part.names) for part in parts])
    table = table[~table.index.duplicated()]
    if (target := target_of(comparison.sampling)) is None:
        return table
    against = target.sides().table(target.x, target.names)
    names = {
        "target_before": "target",
        "smd_before": "smd_target_before",
        "smd_after": "smd_target_after",
    }
    return table.join(against[list(names)].rename(columns=names))


def stages(table: pd.DataFrame) -> pd.DataFrame:
    """A `balance` table's standardised differences, as a plot names them."""
    names = {"smd_before": "Before weighting", "smd_after": "After weighting"}
    if "target" in table:
        names = {"smd_before": "Groups, before", "smd_after": "Groups, after"}
        names |= {"smd_target_before": "Target, before", "smd_target_after": "Target, after"}
    return table[list(names)].rename(columns=names)


def target_tables(sampling: Sampling) -> list[Table]:
    """A summary's table of the study beside its target, if it has one."""
    if (target := target_of(sampling)) is None:
        return []
    names = {"target_before": "target", "study_before": "study", "study_after": "weighted"}
    names |= {"smd_before": "std diff before", "smd_after": "after"}
    table = target.sides().table(target.x, target.names)
    worst = table["smd_after"].abs().nlargest(_MOST_SHOWN).index
    table = table.loc[table.index.isin(worst), list(names)].rename(columns=names)
    return [Table(table, title="Beside the target", digits=3)]


def worst_terms(gaps: pd.Series) -> tuple[pd.Index, list[str]]:
    """The terms that a summary has room for, and a note if that is not all."""
    if len(gaps) <= _MOST_SUMMARY_TERMS:
        return gaps.index, []
    note = f"Only the {_MOST_SUMMARY_TERMS} worst-balanced terms are shown."
    return gaps.nlargest(_MOST_SUMMARY_TERMS).index, [note]


def summary_tables(balance: pd.DataFrame, notes: list[str]) -> list[Table]:
    """What a summary shows of a fit's `balance`, if it has terms. Any cut joins the `notes`."""
    terms, cut = worst_terms(balance["smd_after"].abs())
    notes += cut
    shown = balance.loc[terms, ["smd_before", "smd_after", "var_ratio_before", "var_ratio_after"]]
    headings = ["std diff before", "after", "var ratio before", "after"]
    return (
        [Table(shown.set_axis(headings, axis=1), title="Balance", digits=3)] if len(terms) else []
    )
