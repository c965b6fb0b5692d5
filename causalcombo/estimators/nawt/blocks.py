"""``blocks=``, and ``strata=`` where blocks may be meant: what to adjust for, and what to say."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.engine.linalg import Array, whiten
from causalcombo.errors import DataError, Notes
from causalcombo.inference import Sampling, ScoreTest, pvalue_text
from causalcombo.inputs import Design, Source
from causalcombo.nuisance.blocks.checks import (
    CLEARLY_PREDICTED,
    describe_blocks,
    review_strata,
    strata_test,
)

# A factor needs so many people to a level, on average. Past so many levels it is too slow.
_PEOPLE_A_LEVEL, _MOST_LEVELS = 20, 200


class Adjustment(NamedTuple):
    """The `source` to read in place of the call's, with any further `term`, and the reason."""

    source: Source
    term: str | None
    note: str


def adjustment(source: Source, data: Data, design: Design, sampling: Sampling) -> Adjustment | None:
    """What a plain call must do about groups that set the chance of treatment, if anything.

    A factor among the covariates holds whether they were randomised within or confound. Groups
    that are too small for that serve as blocks.
    """
    name, (sample,) = design.names.get("treatment", ""), design.samples
    if data.blocks is not None:
        if not _large(sampling.blocks, sampling) or looks_randomised(data, sampling):
            return None
        note = (
            f"The covariates predict {name!r} even within the blocks of "
            f"{sampling.names['blocks']!r}, so those are adjusted for as one more covariate."
        )
        term = _factor("blocks", source.blocks, design)
        return Adjustment(replace(source, blocks=None, within=sample.rows.kept), term, note)
    if sampling.strata is None or source.strata is None:
        return None
    own = design.encoders["propensity"]
    if sampling.names["strata"] in own.variables or any(
        name.startswith(f"C({sampling.names['strata']})") for name in own.names
    ):
        return None
    levels = np.unique(data.t)
    tests = [strata_test(sampling, 1.0 * (data.t == t), sampling.weights) for t in levels[1:]]
    if min((p for p in tests if p is not None), default=1.0) * len(tests) >= CLEARLY_PREDICTED:
        return None
    note = f"The shares of {name!r} differ between the strata of {sampling.names['strata']!r}, so "
    if _large(sampling.strata, sampling) and isinstance(source.strata, str):
        term = _factor("strata", source.strata, design)
        return Adjustment(source, term, note + "those are adjusted for as one more covariate.")
    in_blocks = replace(source, strata=None, blocks=source.strata)
    return Adjustment(in_blocks, None, note + "those are taken for blocks.")


def looks_randomised(data: Data, sampling: Sampling) -> bool:
    """Whether there are blocks, within which the covariates seem not to bear on the treatment."""
    return data.blocks is not None and _within_blocks(data, data.t, sampling) >= CLEARLY_PREDICTED


def _large(codes: Array | None, sampling: Sampling) -> bool:
    return codes is not None and len(np.unique(codes)) <= min(
        _MOST_LEVELS, sampling.nobs / _PEOPLE_A_LEVEL
    )


def _factor(role: str, given: object, design: Design) -> str:
    if not isinstance(given, str):
        raise DataError(
            f"The covariates predict the treatment even within the {role}, so both must be in the "
            f"model. Make the {role} a column of the data, and pass its name."
        )
    quoted = given in design.samples[0].frame.columns and not given.isidentifier()
    return f"C(`{given}`)" if quoted else f"C({given})"


def _within_blocks(data: Data, arms: Array, sampling: Sampling) -> float:
    """The p-value for the covariates having no bearing on the treatment within the blocks."""
    x = np.asarray(whiten(data.x, data.weights)[0][:, 1:])
    if not x.shape[1]:
        return 1.0
    levels = range(int(arms.max()) + 1) if arms.max() > 1 else [1]
    return len(levels) * min(
        ScoreTest(1.0 * (arms == k), data.weights, sampling)(x) for k in levels
    )


def review_blocks(
    fit: Fit, design: Design, sampling: Sampling, notes: Notes, levels: Array | None = None
) -> None:
    """Say what blocks assume, and warn if the covariates predict the treatment's `levels`."""
    data, name, plain = fit.data, design.names.get("treatment", ""), fit.recipe.method.learned
    if data.blocks is None:
        if sampling.strata is not None and len(fit.recipe.estimand.arms) == 2 and not plain:
            weights = data.weights * fit.propensity.weights().factors
            review_strata(sampling, data.t, weights, name, notes)
        return
    arms, verb = (data.t, "treated") if levels is None else (levels, "off the reference level")
    notes.add(describe_blocks(data.blocks, sampling, "Treatment", verb))
    if (pvalue := _within_blocks(data, arms, sampling)) < CLEARLY_PREDICTED:
        remedy = f"Leave blocks= out, and add C({sampling.names['blocks']}) to the formula."
        if plain:
            remedy = "The blocks are too small, or too many, to be covariates as well."
        notes.warn(
            f"The covariates predict {name!r} even within blocks ({pvalue_text(pvalue)}), so it "
            f"does not look randomised there, and the estimate may be biased. {remedy}"
        )
