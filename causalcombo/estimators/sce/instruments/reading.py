"""From a formula and a frame to the arrays of a study without arms."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.absorb import MOST_COLUMNS, Levels, Span
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.estimators.sce.data import Names
from causalcombo.estimators.sce.model import Model
from causalcombo.inference import Sampling
from causalcombo.inputs import Covariates, Design, Scope, Source, prepare
from causalcombo.inputs.formulas.compact import ABSORBED, INSTRUMENTS, Compact, Term


@dataclass(frozen=True, eq=False)
class Study:
    """The rows in the user's units. `x` has the intercept first.

    The `instruments` that have levels come before those that are plain numbers.
    """

    names: Names
    outcome: Array
    treatment: Array
    x: Array
    factors: Sequence[Term]
    instruments: Sequence[Term]
    sampling: Sampling
    covariates: Covariates
    notes: Sequence[str]
    #: The same with the rows that lack only the outcome, if there are any.
    enrolled: Study | None = None
    #: Any factors by which the default multiplies the sampling weights.
    reweighting: Array | float = 1.0

    @property
    def weights(self) -> Array:
        return self.sampling.weights * self.reweighting

    @property
    def codes(self) -> list[Array]:
        return [term.codes for term in self.factors if term.codes is not None]

    @property
    def labels(self) -> list[str]:
        """The name of each instrument."""
        return [name for term in self.instruments for name in term.names]

    @property
    def absorbed(self) -> list[str]:
        """Each absorbed factor, with its number of levels."""
        names = (
            re.sub(r"C\((.*?)\)\[.*?\](?=:C\(|$)", r"\1", term.names[0]) for term in self.factors
        )
        return [f"{name} ({len(t.names):,})" for name, t in zip(names, self.factors, strict=True)]

    def span(self, *more: Array) -> Span:
        """The projections, with any `more` covariates."""
        terms, x = self.instruments, np.column_stack([self.x, *more]) if more else self.x
        by_level = [
            Levels(term.codes, 1.0 if term.values is None else term.values)
            for term in terms
            if term.codes is not None
        ]
        plain = np.array([term.values for term in terms if term.codes is None]).reshape(-1, len(x))
        return Span(self.weights, self.codes, x[:, 1:], by_level, plain.T)


def read_study(model: Model, source: Source, scope: Scope, missing: str, treated: Any) -> Study:
    """Encode the frame in `source`, which also holds the sampling arguments."""
    source = replace(model.source(source), optional=["outcome"] * (missing != "raise"))
    formulas = {"covariates": model.covariates}
    if "instrument" not in source.roles():
        formulas[INSTRUMENTS] = str(model.instruments)
    if model.absorbed:
        formulas[ABSORBED] = " + ".join(model.absorbed)
    design = prepare([source], formulas, scope=scope, missing=missing, treated=treated)
    if INSTRUMENTS in formulas:
        design = replace(
            design, names=design.names | {"instrument": formulas[INSTRUMENTS].replace(" : ", ":")}
        )
    everyone = _study(design, model, source.data)
    if (seen := ~np.isnan(everyone.outcome)).all():
        return everyone
    if not seen.any():
        raise DataError(f"{everyone.names.outcome!r} is missing in every row.")
    return replace(_study(design.among(seen), model, source.data), enrolled=everyone)


def _study(design: Design, model: Model, data: Any) -> Study:
    (sample,), roles = design.samples, design.names
    terms = {
        role: encoder.terms(sample.x[role])
        for role, encoder in design.encoders.items()
        if isinstance(encoder, Compact)
    }
    single = [Term([roles["instrument"]], None, sample.values.get("instrument"))]
    instruments = sorted(terms.get(INSTRUMENTS, single), key=lambda term: term.codes is None)
    factors, x = terms.get(ABSORBED, []), sample.x["covariates"]
    if not instruments:
        raise DataError(f"The terms {model.instruments!r} leave no instrument.")
    widths = sorted(len(term.names) for term in factors)[:-1]
    if (width := sum(widths) + sum(len(t.names) for t in instruments) + x.shape[1]) > MOST_COLUMNS:
        raise DataError(
            f"Beside the absorbed factor with the most levels, the formula has {width:,} levels, "
            f"instruments and covariates, over the limit of {MOST_COLUMNS:,}. Merge levels, or "
            "leave out a factor that another one divides further."
        )
    names = Names.of(design, model.covariates)
    covariates = Covariates.of(design, data, ["covariates"])
    y, d, notes = sample.values["outcome"], sample.values["treatment"], model.treatment.notes
    sampling = Sampling.of(design)
    return Study(
        names, y, d, x, factors, instruments, sampling, covariates, [*design.notes, *notes]
    )
