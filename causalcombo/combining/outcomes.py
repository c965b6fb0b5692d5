"""Several outcomes: one fit for each, which share what they can, as a joint result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import pandas as pd

from causalcombo.combining.joint import join
from causalcombo.combining.joint_result import JointResult
from causalcombo.engine.reuse import reusing
from causalcombo.errors import CausalComboError, holding_warnings, warn
from causalcombo.inputs.arguments import mentions
from causalcombo.inputs.frames.libraries import as_frame
from causalcombo.inputs.frames.retained import collected
from causalcombo.inputs.outcomes import has_dot, in_argument, in_formula, without
from causalcombo.report.remarks import attributed

Arguments = dict[str, Any]
Frames = Callable[[Mapping[str, Any]], Mapping[str, Any]]
_FORMULAS = ("formula", "outcome_formula", "balance", "attrition", "assignment")


def calls_by_outcome(
    signature: inspect.Signature, args: Any, options: Arguments, frames: Frames
) -> dict[str, Arguments] | None:
    """Each outcome's arguments, if the call has several."""
    rest = None
    if "outcome" in signature.parameters:
        outcomes = in_argument(options.get("outcome"))
    else:
        outcomes, rest = in_formula(args[0] if args else options.get("formula")) or (None, None)
    if outcomes is None:
        return None
    given = dict(signature.bind(*args, **options).arguments)
    given.pop("outcome", None)
    if "data" in given:
        uses = [own for name, own in given.items() if name != "data"]
        given["data"] = collected(given["data"], [*uses, *outcomes.values()])
    if dotted := [name for name in _FORMULAS if has_dot(given.get(name))]:
        # One outcome must not become another's covariate.
        columns = set.intersection(*({*as_frame(own)} for own in frames(given).values()))
        barred = [c for c in sorted(columns) if any(_reads(own, c) for own in outcomes.values())]
        given |= {name: without(given[name], barred) for name in dotted}
        rest = rest and without(rest, barred)
    timed = [name for name, own in outcomes.items() if isinstance(own, str) and "Surv(" in own]
    calls = {}
    for name, own in outcomes.items():
        calls[name] = given | ({"outcome": own} if rest is None else {"formula": own + rest})
        if timed and name not in timed:
            calls[name].pop("horizon", None)
    return calls


def _reads(outcome: Any, column: str) -> bool:
    if isinstance(outcome, str):
        return outcome == column or mentions(outcome, column)
    return isinstance(outcome, pd.Series) and outcome.name == column


def fit_outcomes(estimator: Callable[..., Any], calls: Mapping[str, Arguments]) -> JointResult:
    """Each outcome gets the fit that it would get alone, on its own rows."""
    fits, said = dict[Any, Any](), dict[str, list[str]]()
    with reusing():
        for name, arguments in calls.items():
            try:
                with holding_warnings() as said[name]:
                    fits[name] = estimator(**arguments)
            except CausalComboError as error:
                # Leaving one out would change every other's adjusted p-value.
                kind = next(c for c in type(error).__mro__ if c.__module__ == "causalcombo.errors")
                raise kind(f"For the outcome {name}: {error}") from None
    for message in attributed(said):
        warn(message)
    if isinstance(next(iter(fits.values())), JointResult):
        return _with_groups(fits)
    return join(fits, False, outcomes={name: name for name in fits})


def _with_groups(fits: Mapping[str, JointResult]) -> JointResult:
    """One fit for each group of ``by=`` and each outcome, group by group."""
    groups = dict.fromkeys(group for fit in fits.values() for group in (*fit.fits, *fit.left_out))
    flat, left_out, outcomes = dict[Any, Any](), dict[Any, str](), dict[Any, str]()
    for group, (name, fit) in product(groups, fits.items()):
        outcomes[key := f"{group}: {name}"] = name
        if group in fit.fits:
            flat[key] = fit.fits[group]
        else:
            left_out[key] = fit.left_out[group]
    # The first note says which rows the groups share, which is now said anew.
    notes = attributed({name: fit._core.notes[1:] for name, fit in fits.items()})
    by = next(iter(fits.values()))._details.by
    return join(flat, False, by, left_out, notes, outcomes=outcomes)
