"""A treatment with more than two values, which makes the fit two-sample IV."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalcombo.comparison.abilities import Trait, require_given
from causalcombo.errors import DataError
from causalcombo.estimators.late_2rd.data import Data
from causalcombo.estimators.late_2rd.regime import Regime
from causalcombo.inputs import Scope, Source, as_frame
from causalcombo.inputs.arguments import mentions
from causalcombo.inputs.frames.doses import Steps, read_steps


def read_treatment(sources: Sequence[Source], scope: Scope) -> tuple[list[Source], Steps]:
    """Make the treatment an amount in all the `sources`, if together they show that it is one."""
    holders = [source for source in sources if "treatment" in source.binary]
    if not holders:
        return list(sources), Steps(None, True)
    name, frames = holders[0].binary["treatment"], [as_frame(source.data) for source in holders]
    own = [
        read_steps(name, "treatment", *pair, scope) for pair in zip(holders, frames, strict=True)
    ]
    if doubted := [steps for steps in own if steps.advice]:
        return list(sources), doubted[0]
    used = [frame[[c for c in frame if c == name or mentions(name, str(c))]] for frame in frames]
    whole = pd.concat(used, ignore_index=True)
    if (steps := read_steps(name, "treatment", Source(whole), whole, scope)).two_valued:
        return list(sources), steps
    given = [name] * len(frames)
    if isinstance(steps.given, pd.Series):
        ends = np.cumsum([len(frame) for frame in frames])
        pairs = zip(frames, ends, strict=True)
        given = [steps.given.iloc[end - len(f) : end].set_axis(f.index) for f, end in pairs]
    amounts = {source.label: values for source, values in zip(holders, given, strict=True)}
    return [
        replace(source, binary={}, numeric={**source.numeric, "treatment": amounts[source.label]})
        if source.label in amounts
        else source
        for source in sources
    ], steps


def as_dose(data: Data, regimes: Mapping[str, Regime], treatment: str) -> Data:
    """Measure the dose from its mean, or from 0 if that is what a whole regime has."""
    require_given([Trait.DOSE], {"share=": any(r.share is not None for r in regimes.values())})
    seen = [(sample.d, sample.weights) for sample in data.samples if sample.d is not None]
    for name in (name for name, regime in regimes.items() if regime.uptake is None):
        column = as_frame(regimes[name].outcomes).get(treatment)
        if min(d.min() for d, _ in seen) != 0 or (
            column is not None and (column.dropna() != 0).any()
        ):
            raise DataError(
                f"{name} has no uptake=, which says that {treatment!r} is 0 for everyone there, "
                "and the data do not bear that out. Pass its uptake=."
            )
    untreated = len(data.treating) < len(regimes)
    origin = 0.0 if untreated else float(np.mean([np.average(d, weights=w) for d, w in seen]))
    samples = (s if s.d is None else replace(s, d=s.d - origin) for s in data.samples)
    return replace(data, samples=tuple(samples), origin=origin)
