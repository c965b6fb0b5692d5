"""The balance of composite results: a panel for each group, and means over imputations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from causalcombo.combining.composite import Composite
from causalcombo.combining.joint_result import JointResult
from causalcombo.combining.pool import PooledResult
from causalcombo.comparison import Comparison
from causalcombo.errors import DataError
from causalcombo.inputs import choose
from causalcombo.inputs.arguments import listing
from causalcombo.questions.balance.weightings import UNWEIGHTED, Balanced, compare
from causalcombo.report import Result, named_fits

_ALONE = "Weighted"


def designs(fits: Any, caller: str) -> dict[str, Result[Any]]:
    """The results by heading. A joint result of named fits stands for those."""
    if isinstance(fits, JointResult) and fits._details.by is None:
        several, fits = fits._details.outcomes, fits.fits
        if several:
            # The outcomes have one design, which is best seen where the fewest rows were lost.
            fits = max(fits.values(), key=lambda fit: fit._table_rows().get("observed") or fit.nobs)
    named = named_fits(
        {_ALONE: fits} if isinstance(fits, Result) else fits, caller, "({})", effects=False
    )
    for name in {UNWEIGHTED, ""} & named.keys():
        raise DataError(f"{name!r} heads the figures before weighting. Rename that fit.")
    return {str(name): fit for name, fit in named.items()}


def panels(
    fits: Mapping[str, Result[Any]], terms: Any, data: Any, standardiser: Any, ks: bool
) -> dict[str, Balanced]:
    """The designs compared within each group or level, or under ``""`` if there are none."""
    pooled = choose("standardiser", standardiser, ("target", "pooled")) == "pooled"
    parts = {name: contrasts_of(name, fit) for name, fit in fits.items()}
    (first, groups), found = next(iter(parts.items())), {}
    for name, own in parts.items():
        if own.keys() != groups.keys():
            one, other = (listing(filter(None, each)) or "none" for each in (groups, own))
            raise DataError(
                f"The fits have different groups: {first!r} has {one}, and {name!r} has {other}. "
                "Make a table for each."
            )
    for group in groups:
        sets = {name: own[group] for name, own in parts.items()}
        if len(counts := {len(own) for own in sets.values()} - {1}) > 1:
            raise DataError(
                f"The fits are pooled over {listing(map(str, sorted(counts)))} data sets. Fit "
                "each design on the same ones."
            )
        each = [
            compare(
                {name: own[j % len(own)] for name, own in sets.items()}, terms, data, pooled, ks
            )
            for j in range(max(counts, default=1))
        ]
        found[group] = _averaged(each) if counts else each[0]
        if group and next(iter(sets.values()))[0].sides().names[1] == "level":
            # The panel names its level, so that all levels can share one column.
            found[group] = replace(found[group], groups=("All", "Level"))
    return found


def contrasts_of(name: str, fit: Result[Any]) -> dict[str, list[Comparison]]:
    """The contrasts within a result: for each group, one on each imputed data set."""
    if isinstance(fit, PooledResult):
        sets = [contrasts_of(name, each) for each in fit.fits]
        return {group: [one for each in sets for one in each[group]] for group in sets[0]}
    if isinstance(fit, Composite):
        return {
            ", ".join(filter(None, [fit._subject(label), inner])): own
            for label, each in fit._fits().items()
            for inner, own in contrasts_of(name, each).items()
        }
    if not (hasattr(type(fit), "propensity_scores") or hasattr(type(fit), "compliance")):
        which = "this" if name == _ALONE else repr(name)
        raise DataError(
            f"Balance is that of nawt or sce fits, and {which} is or holds a {type(fit).__name__}."
            + " Use cc.table(fit.balance())." * hasattr(type(fit), "balance")
        )
    return {"": [fit._comparison]}  # type: ignore[attr-defined]


def _averaged(sets: list[Balanced]) -> Balanced:
    first = sets[0]
    for other in sets:
        if odd := set(first.keys) ^ set(other.keys):
            raise DataError(
                f"The imputed data sets differ in the levels or the gaps of "
                f"{listing(sorted({name for name, _ in odd}))}, so its balance has no mean. Leave "
                "it out of terms=, or pass the fits themselves."
            )
    figures = [each.figures.iloc[list(map(each.keys.index, first.keys))] for each in sets]
    notes = [f"Figures are means over {len(sets)} imputed data sets."]
    return replace(
        first,
        figures=sum(frame.reset_index(drop=True) for frame in figures) / len(sets),
        sizes=pd.concat([each.sizes for each in sets]).groupby(level=0).mean(),
        notes=[*notes, *(note for each in sets for note in each.notes)],
    )
