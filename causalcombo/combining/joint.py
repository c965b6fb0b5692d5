"""`joint`, the covariance of any fits."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.combining.joint_result import Joined, JointResult
from causalcombo.combining.matching import Match, match
from causalcombo.comparison.target import target_of
from causalcombo.comparison.target_noise import ROWS, TargetNoise
from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import DataError
from causalcombo.inference import Inference, Stack, is_linear
from causalcombo.inputs import check_flag
from causalcombo.report import Core, Result, named_fits


def joint(
    fits: Mapping[Any, Result[Any]] | Sequence[Result[Any]], *, independent: bool | None = None
) -> JointResult:
    """Give fits their joint covariance, to compare them or to test them together.

    The fits may be of any of the estimators, and may share all, some or none of their rows. Each
    keeps its own estimate and standard error; their correlations come from their influence values.

    Parameters
    ----------
    fits : dict or list of results
        Each gives its headline effect, or all its `params` if none of them is that. A dict's keys
        name them; a list's are ``fit1``, ``fit2``...
    independent : bool, optional
        By default, rows are matched on the index of your data and clusters on their ids, and fits
        whose data contradict that are refused. True says that the fits share
        no rows and no clusters. False says that the index and the ids are right.

    Returns
    -------
    JointResult

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> formula = "e401k ~ bs(inc, df=5) + age + marr"
    >>> both = cc.joint({e: cc.nawt(formula, data, outcome="nettfa", estimand=e)
    ...                  for e in ("ATT", "ATE")})
    >>> bool(both.t_test("ATT = ATE").sd < both.bse.min())
    True
    """
    return join(named_fits(fits, "joint", "fit{}"), independent)


def join(
    fits: Mapping[Hashable, Result[Any]],
    independent: bool | None,
    by: str | None = None,
    left_out: Mapping[Hashable, str] | None = None,
    notes: Sequence[str] = (),
    whole: bool = False,
    outcomes: Mapping[Hashable, str] | None = None,
) -> JointResult:
    """The joint result of named fits, which may be the groups of `by`.

    With `whole`, even a fit that has a headline brings all its estimates. The fits of a call with
    several `outcomes` have the name of each one's.
    """
    for name, fit in fits.items():
        if isinstance(fit, JointResult):
            raise DataError(f"Fit {name!r} is a joint result already. Pass its .fits instead.")
    own = [fit._inference if whole else fit._joined() for fit in fits.values()]
    keys = [(label, term) for label, part in zip(fits, own, strict=True) for term in part.names]
    names: list[Any] = [k if len(keys) == len(fits) else f"{k}: {term}" for k, term in keys]
    if keys:
        stack, found = stack_of(dict(zip(fits, own, strict=True)), independent)
        remark = "The fits are taken to be independent." if found is None else found.description
        pairs = zip(fits.values(), own, strict=True)
        linear = [part if len(part.names) > 1 else fit._linear_estimate() for fit, part in pairs]
        anchors = stack.of_estimates(names, linear)
        moves = np.concatenate([part.estimates for part in own]) - anchors.estimates
        inference, notes = stack.of_estimates(names, own, moves), [remark, *notes]
    else:
        # Groups without an outcome have weights, and nothing to estimate.
        found, inference = None, Inference.empty()
        anchors = inference
    core = Core(
        inference,
        _of_panels(_total_rows(own, found), fits, own),
        _shared([fit.cov_type for fit in fits.values()], "mixed"),
        _shared([fit._core.outcome for fit in fits.values()], "several"),
        _shared([fit._core.method for fit in fits.values()], "several"),
        notes,
    )
    again = partial(join, independent=independent, by=by, whole=True, outcomes=outcomes)
    details = Joined(
        fits, anchors, by, left_out or {}, keys, again, bool(independent), outcomes or {}
    )
    return JointResult(core, details)


def stack_of(
    parts: Mapping[Hashable, Inference], independent: bool | None
) -> tuple[Stack, Match | None]:
    """Stack any number of estimates of each named fit, and say how their units were matched.

    ``stack.of_estimates(names, list(parts.values()))`` then has them all, fit by fit.
    """
    own, found = list(parts.values()), None
    if independent is None or not check_flag("independent", independent):
        samplings = {}
        for name, part in parts.items():
            if part.sampling is None or not is_linear(part):
                raise DataError(
                    f"Fit {name!r} has no influence values, so its covariance with the others is "
                    "unknown. Pass independent=True if it shares no rows with them."
                )
            samplings[name] = part.sampling
        found = match(samplings, trusted=independent is not None)
    if found is None:
        return Stack.of(own, None, outside_errors(own, None)), None
    return Stack.of(own, found.places, outside_errors(own, found)), found


def _shared(values: list[str], otherwise: str) -> str:
    return values[0] if len(set(values)) == 1 else otherwise


def _total_rows(own: list[Inference], found: Match | None) -> int | None:
    """The distinct rows; None if that is not known."""
    samplings = [part.sampling for part in own if part.sampling is not None]
    if found is None:
        return sum(s.nobs for s in samplings) if len(samplings) == len(own) else None
    if not samplings[0].clusters:
        return _headcount(found.places[0], [sampling.independent for sampling in samplings])
    total = 0
    for name, first in samplings[0].rows.items():
        rows = [sampling.rows[name] for sampling in samplings if name in sampling.rows]
        if len(rows) < len(samplings) or not all(each.index.equals(first.index) for each in rows):
            return None
        total += _headcount([each.positions for each in rows], [each.people for each in rows])
    return total


def _of_panels(
    total: int | None, fits: Mapping[Hashable, Result[Any]], own: list[Inference]
) -> int | None:
    """A panel's sampling counts units, whose rows are known if the fits share none or all."""
    if not any(part.sampling and "unit" in part.sampling.names for part in own):
        return total
    units = [part.sampling.nobs for part in own if part.sampling]
    rows = [fit.nobs or 0 for fit in fits.values()]
    return sum(rows) if total == sum(units) else max(rows) if total == max(units) else None


def _headcount(places: list[Array], each: list[People]) -> int:
    """The people in all the places, each counted by the fit that has most there."""
    people = np.zeros(max(map(np.max, places)) + 1)
    for own, theirs in zip(places, each, strict=True):
        codes, found = pd.factorize(own)
        people[found] = np.maximum(people[found], theirs.by(codes))
    return int(people.sum())


def outside_errors(own: list[Inference], found: Match | None) -> Array | None:
    """Stack the outside errors.

    Fits on the same rows are taken to use the same shares. Any fits may have the same target.
    """
    shares: list[tuple[int, Array]] = []
    targets: list[tuple[TargetNoise, Array]] = []
    edges = np.cumsum([0, *(len(part.names) for part in own)])
    for j, part in enumerate(own):
        if part.linear is None:
            continue
        target = None if part.sampling is None else target_of(part.sampling)
        values = (part.linear if target is None else part.linear.whole).outside
        if values is None or not values.size:
            continue
        columns = edges[j] + part.linear.columns
        if target is not None:
            same = (b for noise, b in targets if target.noise.same_sample(noise))
            if (block := next(same, None)) is None:
                targets.append((target.noise, block := np.zeros((ROWS, edges[-1]))))
            values, block[:, columns] = values[:-ROWS], values[-ROWS:]
        same = (b for k, b in shares if len(b) == len(values) and found and found.shares(j, k))
        if (block := next(same, None)) is None:
            shares.append((j, block := np.zeros((len(values), edges[-1]))))
        block[:, columns] = values
    return np.vstack([block for _, block in (*shares, *targets)]) if shares else None
