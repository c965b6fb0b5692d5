"""From two regimes and a target to checked samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design import Design, FormulaParts, Scope, Source, as_frame, prepare
from causalcombo.design.arguments import listing, rows_text, suggestion
from causalcombo.errors import DataError
from causalcombo.regimes.regime import Regime
from causalcombo.regimes.samples import Array, Sample, Study

_ROWS_COMPARED = 200


@dataclass(frozen=True)
class _Part:
    """One frame, and what it holds. A frame given as both outcomes and uptake is one part."""

    label: str
    frame: pd.DataFrame
    sign: int
    outcome: bool = False
    treatment: bool = False
    share: float | None = None
    share_n: int | None = None

    @property
    def keys(self) -> list[str]:
        """The names by which a dict of weights or clusters may refer to it, in order of rank."""
        regime = self.label.split(".")[0]
        return [self.label, *[f"{regime}.uptake"] * (self.outcome and self.treatment), regime]


def _parts(name: str, regime: Any, sign: int, treatment: Any) -> list[_Part]:
    if not isinstance(regime, Regime):
        raise DataError(
            f"{name} must be a Regime, not {type(regime).__name__}. Wrap its samples, as in "
            "cc.Regime(outcomes, treated=..., share=...)."
        )
    label = f"{name}.outcomes"
    outcomes = as_frame(regime.outcomes, label)
    first = _Part(label, outcomes, sign, outcome=True)
    if regime.uptake is not None:
        if not isinstance(treatment, str):
            raise DataError(f"{name} has uptake=, so treatment= must name its treatment column.")
        uptake = as_frame(regime.uptake, f"{name}.uptake")
        if uptake is outcomes or uptake.equals(outcomes):
            return [_Part(label, outcomes, sign, outcome=True, treatment=True)]
        return [first, _Part(f"{name}.uptake", uptake, sign, treatment=True)]
    if regime.treated is None:
        if count := _count(outcomes, treatment, 1):
            raise DataError(
                f"{name} has neither treated= nor uptake=, which says that nobody was treated, "
                f"but {treatment!r} is 1 in {rows_text(count)} of its outcomes. Pass uptake=."
            )
        return [first]
    treated = as_frame(regime.treated, f"{name}.treated")
    if count := _count(treated, treatment, 0):
        raise DataError(
            f"{name}.treated must hold treated people only, but {treatment!r} is 0 in "
            f"{rows_text(count)}. Keep the treated rows, or pass the frame as uptake=."
        )
    share, share_n = regime.share, regime.share_n
    return [first, _Part(f"{name}.treated", treated, sign, share=share, share_n=share_n)]


def _count(frame: pd.DataFrame, treatment: Any, value: int) -> int:
    """Count the rows of a 0/1 treatment column that have `value`, if the frame has one."""
    column = frame.get(treatment) if isinstance(treatment, str) else None
    if not isinstance(column, pd.Series) or not column.dropna().isin([0, 1, False, True]).all():
        return 0
    return int((column.dropna() == value).sum())


def _share_out(argument: str, value: Any, parts: list[_Part]) -> list[Any]:
    """Give each part its own `weights` or `cluster`."""
    example = f"{argument}={{{parts[0].label!r}: ...}}"
    by_sample = f"pass a dict by sample, as in {example}, for {listing(p.label for p in parts)}"
    if isinstance(value, Mapping):
        known = [key for part in parts for key in part.keys]
        for key in value:
            if key not in known:
                raise DataError(
                    f"{argument} has the key {key!r}, but the samples are "
                    f"{listing(part.label for part in parts)}.{suggestion(str(key), known)}"
                )
        return [next((value[key] for key in p.keys if key in value), None) for p in parts]
    if isinstance(value, str):
        lacking = [part.label for part in parts if value not in part.frame.columns]
        if 0 < len(lacking) < len(parts):
            raise DataError(
                f"There is no column {value!r} in {listing(lacking)}. Add it, or {by_sample}."
            )
    elif isinstance(value, pd.Series):
        for one, other in combinations(parts, 2):
            if _labels_clash(one.frame, other.frame):
                raise DataError(
                    f"{argument} is one Series, but {one.label} and {other.label} use the same "
                    f"index labels for different rows. Name a column, or {by_sample}."
                )
    elif value is not None:
        # Samples end to end and the frame that they were cut from have the same length.
        raise DataError(
            f"One array does not say which sample each of its values belongs to. Give {argument} "
            f"as a column name or as a Series on the samples' index, or {by_sample}."
        )
    return [value] * len(parts)


def _labels_clash(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Tell whether a label that both frames use stands for rows with different values."""
    if one.index.nlevels != other.index.nlevels:
        return False
    one, other = (f.loc[~f.index.duplicated(), ~f.columns.duplicated()] for f in (one, other))
    labels = one.index.intersection(other.index)[:_ROWS_COMPARED]
    columns = one.columns.intersection(other.columns)
    left, right = (frame.loc[labels, columns].astype(object) for frame in (one, other))
    return len(labels) > 0 and (columns.empty or not left.equals(right))


def read(
    formula: FormulaParts,
    regimes: tuple[Any, Any],
    target: Any,
    *,
    treatment: Any,
    treated: Any,
    weights: Any,
    cluster: Any,
    missing: str,
    scope: Scope,
) -> tuple[Design, Study]:
    """Encode all samples alike. The study's samples are in the order of the design's."""
    if formula.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ x1 + x2'.")
    parts = _parts("regime1", regimes[0], 1, treatment) + _parts(
        "regime0", regimes[1], -1, treatment
    )
    if treatment is not None and not any(part.treatment for part in parts):
        raise DataError("treatment= names a column of uptake=, which neither regime has.")
    if target is not None:
        parts.append(_Part("target", as_frame(target, "target"), 0))
    shared = _share_out("weights", weights, parts), _share_out("cluster", cluster, parts)
    sources = [
        Source(
            part.frame,
            part.label,
            numeric={"outcome": formula.left} if part.outcome else {},
            binary={"treatment": treatment} if part.treatment else {},
            weights=own_weights,
            cluster=own_cluster,
        )
        for part, own_weights, own_cluster in zip(parts, *shared, strict=True)
    ]
    formulas = {"covariates": formula.right}
    design = prepare(
        sources, formulas, scope=scope, missing=missing, treated=treated, constant_ok=True
    )
    samples = [
        Sample(
            part.label,
            part.sign,
            rows.x["covariates"],
            rows.weights,
            y=rows.values.get("outcome"),
            d=np.broadcast_to(1.0, len(rows.weights))
            if part.share
            else rows.values.get("treatment"),
            share=part.share,
            share_n=part.share_n,
            clusters=codes,
        )
        for part, rows, codes in zip(parts, design.samples, _cluster_codes(design), strict=True)
    ]
    target_sample = None if target is None else samples.pop()
    return design, Study(tuple(samples), target_sample)


def _cluster_codes(design: Design) -> list[Array | None]:
    """Return each sample's codes; rows of a sample without ids are each their own cluster."""
    codes = [sample.clusters for sample in design.samples]
    free = max((int(own.max()) + 1 for own in codes if own is not None), default=None)
    for position, sample in enumerate(design.samples):
        if free is not None and sample.clusters is None:
            codes[position] = free + np.arange(len(sample.weights))
            free += len(sample.weights)
    return codes
