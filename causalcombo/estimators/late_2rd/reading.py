"""From two regimes and a target to checked samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.estimators.late_2rd.data import SIGNS, Data, Sample
from causalcombo.estimators.late_2rd.dose import as_dose, read_treatment
from causalcombo.estimators.late_2rd.regime import Regime
from causalcombo.inference import Sampling
from causalcombo.inputs import (
    Cells,
    Design,
    FormulaParts,
    Group,
    Scope,
    Source,
    as_frame,
    prepare,
    read_people,
)
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.frames.groups import once
from causalcombo.inputs.frames.libraries import same_frame
from causalcombo.inputs.frames.several import share_out


@dataclass(frozen=True)
class _Part:
    """One frame, and what it holds. A frame given as both outcomes and uptake is one part."""

    label: str
    data: pd.DataFrame | Cells
    sign: int
    outcome: bool = False
    treatment: bool = False
    share: float | None = None
    share_n: float | None = None

    @property
    def frame(self) -> pd.DataFrame:
        return as_frame(self.data)

    @property
    def keys(self) -> list[str]:
        """The names by which a dict of weights or clusters may refer to it, in order of rank."""
        regime = self.label.split(".")[0]
        return [self.label, *[f"{regime}.uptake"] * (self.outcome and self.treatment), regime]


def _checked(name: str, regime: Any) -> Regime:
    if not isinstance(regime, Regime):
        raise DataError(
            f"{name} must be a Regime, not {type(regime).__name__}. Wrap its samples, as in "
            "cc.Regime(outcomes, treated=..., share=...)."
        )
    return regime


def _read(data: Any, label: str, uses: list[Any]) -> pd.DataFrame | Cells:
    return data if isinstance(data, Cells) else as_frame(data, label, uses)


def _same(one: pd.DataFrame | Cells, other: pd.DataFrame | Cells) -> bool:
    counts = [data.count if isinstance(data, Cells) else None for data in (one, other)]
    return counts[0] == counts[1] and same_frame(as_frame(one), as_frame(other))


def named_regimes(regime1: Any, regime0: Any, trend: Any) -> dict[str, Regime]:
    """The regimes of a call, by the names that label their samples."""
    if trend is not None and not (isinstance(trend, list | tuple) and len(trend) == 2):
        raise DataError(
            "trend= takes two Regimes of a comparison population, from the times of regime1 and of "
            "regime0, as in trend=(others_after, others_before)."
        )
    given = zip(SIGNS, (regime1, regime0, *(trend or ())), strict=False)
    return {name: _checked(name, regime) for name, regime in given}


def _parts(name: str, regime: Regime, treatment: Any, uses: list[Any]) -> list[_Part]:
    label, sign = f"{name}.outcomes", SIGNS[name]
    outcomes = _read(regime.outcomes, label, uses)
    first = _Part(label, outcomes, sign, outcome=True)
    if regime.uptake is not None:
        if not isinstance(treatment, str):
            raise DataError(f"{name} has uptake=, so treatment= must name its treatment column.")
        linked = regime.uptake is regime.outcomes
        uptake = outcomes if linked else _read(regime.uptake, f"{name}.uptake", uses)
        if linked or _same(uptake, outcomes):
            return [_Part(label, outcomes, sign, outcome=True, treatment=True)]
        return [first, _Part(f"{name}.uptake", uptake, sign, treatment=True)]
    if regime.treated is None:
        if regime.share is None and (count := _count(outcomes, treatment, 1)):
            raise DataError(
                f"{name} has neither treated= nor uptake=, which says that nobody was treated, "
                f"but {treatment!r} is 1 in {rows_text(count)} of its outcomes. Pass uptake=."
            )
        return [first]
    treated = _read(regime.treated, f"{name}.treated", uses)
    if count := _count(treated, treatment, 0):
        raise DataError(
            f"{name}.treated must hold treated people only, but {treatment!r} is 0 in "
            f"{rows_text(count)}. Keep the treated rows, or pass the frame as uptake=."
        )
    share, share_n = regime.share, regime.share_n
    return [first, _Part(f"{name}.treated", treated, sign, share=share, share_n=share_n)]


def _count(data: pd.DataFrame | Cells, treatment: Any, value: int) -> int:
    """Count the rows of a 0/1 treatment column that have `value`, if the frame has one."""
    column = as_frame(data).get(treatment) if isinstance(treatment, str) else None
    if not isinstance(column, pd.Series) or not column.dropna().isin([0, 1, False, True]).all():
        return 0
    return read_people(data).count((column == value).fillna(False).to_numpy(bool))


def frames_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The frames in a call's arguments, in which ``by=`` finds its groups."""
    frames = {"target": arguments.get("target")}
    regimes = named_regimes(arguments["regime1"], arguments["regime0"], arguments.get("trend"))
    for name, regime in regimes.items():
        if regime.share not in (None, 1):
            raise DataError(
                f"The share of {name} is that of all its people, not of a group, so by= cannot "
                "use it. Fit each group with its own share, and pass the fits to joint."
            )
        frames[f"{name}.outcomes"] = regime.outcomes
        frames[f"{name}.treated"] = regime.treated
        frames[f"{name}.uptake"] = None if regime.uptake is regime.outcomes else regime.uptake
    return {name: frame for name, frame in frames.items() if frame is not None}


def _lay_out(
    regimes: Mapping[str, Regime],
    target: Any,
    treatment: Any,
    given: Mapping[str, Any],
    uses: list[Any],
) -> tuple[list[_Part], dict[str, list[Any]]]:
    """The frames, and each one's own value of the sampling arguments that were `given`."""
    for value in given.values():
        uses = [*uses, *(value.values() if isinstance(value, Mapping) else [value])]
    parts = [part for name, own in regimes.items() for part in _parts(name, own, treatment, uses)]
    if treatment is not None and not any(part.treatment for part in parts):
        raise DataError("treatment= names a column of uptake=, which neither regime has.")
    if target is not None:
        parts.append(_Part("target", _read(target, "target", uses), 0))
    return parts, {name: share_out(name, value, parts) for name, value in given.items()}


def read_data(
    formula: FormulaParts,
    regimes: Mapping[str, Regime],
    target: Any,
    *,
    treatment: Any,
    treated: Any,
    weights: Any,
    cluster: Any,
    strata: Any,
    by: Group | None,
    missing: str,
    keep_lost: bool,
    scope: Scope,
    check_width: Callable[[int], None],
) -> tuple[Design, Data]:
    """Encode all samples alike. The data's drawn samples are in the order of the design's.

    With `keep_lost`, rows that lack only the outcome stay, if covariates can speak for them.
    """
    if formula.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ x1 + x2'.")
    given = {"weights": weights, "cluster": cluster, "strata": strata}
    uses = [formula.left, formula.right, treatment, *(by.by if by else ())]
    parts, shared = once(by, _lay_out, lambda: _lay_out(regimes, target, treatment, given, uses))
    lost = ["outcome"] * (keep_lost and missing != "raise" and formula.right.strip() != "1")
    sources = [
        Source(
            part.data,
            part.label,
            by=by,
            optional=lost if part.outcome else (),
            numeric={"outcome": formula.left} if part.outcome else {},
            binary={"treatment": treatment} if part.treatment else {},
            **{argument: values[position] for argument, values in shared.items()},
        )
        for position, part in enumerate(parts)
    ]
    formulas = {"covariates": formula.right}
    sources, steps = read_treatment(sources, scope)
    with steps.advising():
        design = prepare(
            sources,
            formulas,
            scope=scope,
            missing=missing,
            treated=treated,
            constant_ok=True,
            check_width=check_width,
        )
    design.notes.extend(steps.notes)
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
            people=rows.rows.people,
        )
        for part, rows in zip(parts, design.samples, strict=True)
    ]
    _check_linked_strata(design, parts)
    for part, sample in zip(parts, samples, strict=True):
        _check_all_treated(part, sample, treatment)
    sampling = Sampling.of(design, [part.label for part in parts])
    target_sample = None if target is None else samples.pop()
    for name, regime in regimes.items():
        if regime.share is not None and regime.treated is None:
            samples.append(_share_alone(name, SIGNS[name], regime, design))
    data = Data(tuple(samples), target_sample, sampling)
    return design, data if steps.two_valued else as_dose(data, regimes, treatment)


def _check_all_treated(part: _Part, sample: Sample, treatment: Any) -> None:
    """Refuse a separate uptake sample that may as well be a list of the treated."""
    if part.outcome or not part.treatment or sample.d is None or not sample.d.all():
        return
    # One group of by= may be all treated by chance.
    if (sample.d == 1).all() and part.frame[treatment].nunique() == 1:
        raise DataError(
            f"Everyone in {part.label} is treated. If it holds only the treated people, pass it as "
            "treated= with their share=. If the whole regime was treated, that is share=1."
        )


def _share_alone(name: str, sign: int, regime: Regime, design: Design) -> Sample:
    if len(design.encoders["covariates"].names) > 1:
        raise DataError(
            f"With covariates in the formula, the share= of {name} needs treated=, the covariates "
            "of a sample of treated people. A share alone is enough for 'y ~ 1'."
        )
    one, share, size = np.ones(1), regime.share, regime.share_n
    return Sample(f"{name}.share", sign, one[None], one, None, one, share, size, drawn=False)


def _check_linked_strata(design: Design, parts: list[_Part]) -> None:
    """Refuse strata for only one of two linked samples: they would cut each cluster in two."""
    for (part, one), (partner, other) in permutations(zip(parts, design.samples, strict=True), 2):
        if one.strata is None or other.strata is not None:
            continue
        if one.clusters is not None and other.clusters is not None:
            count = len(np.intersect1d(one.clusters, other.clusters))
            if count:
                raise DataError(
                    f"{part.label} and {partner.label} share {count:,} cluster ids, but only the "
                    f"first has strata. Give {partner.label} its strata too."
                )
