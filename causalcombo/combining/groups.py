"""``by=``: one fit for each group, as a joint result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

from causalcombo.combining.joint import join
from causalcombo.combining.joint_result import JointResult
from causalcombo.combining.outcomes import Frames, calls_by_outcome, fit_outcomes
from causalcombo.combining.workers import fit_each
from causalcombo.errors import CausalComboError, DataError, EstimationError, Notes
from causalcombo.inputs import Group, caller_scope, find_groups

Estimator = TypeVar("Estimator", bound=Callable[..., Any])


def _data(arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    return {"data": arguments["data"]}


def by_groups(frames: Frames = _data) -> Callable[[Estimator], Estimator]:
    """Have an estimator called once for each group of its `by`, which it then sees as a `Group`.

    It is called once for each of several outcomes too. `frames` picks the frames, by name, out of
    the call's arguments.
    """

    def decorate(estimator: Estimator) -> Estimator:
        signature = inspect.signature(estimator)

        @wraps(estimator)
        def call(*args: Any, **options: Any) -> Any:
            calls = calls_by_outcome(signature, args, options, frames)
            return (
                for_groups(*args, **options) if calls is None else fit_outcomes(for_groups, calls)
            )

        def for_groups(*args: Any, by: Any = None, **options: Any) -> Any:
            if by is None:
                return estimator(*args, **options)
            given = signature.bind(*args, by=by, **options).arguments
            own = frames(given)
            groups, remarks = find_groups(by, own, caller_scope(), given.get("missing", "drop"))
            found = fit_each(partial(estimator, *args, **options), groups, own.values())
            return _joined(groups, found, remarks)

        return cast(Estimator, call)

    return decorate


def _joined(groups: list[Group], found: list[Any], remarks: list[str]) -> JointResult:
    fits, failures, notes = {}, {}, Notes(remarks)
    for group, fit in zip(groups, found, strict=True):
        if isinstance(fit, CausalComboError):
            failures[group] = fit
        else:
            fits[group.label] = fit
    review_failures({str(group): error for group, error in failures.items()}, bool(fits), notes)
    left_out = {group.label: str(error) for group, error in failures.items()}
    # The groups are parts of one frame, so its index needs no check.
    return join(fits, False, groups[0].name, left_out, notes.issued())


def review_failures(failures: Mapping[str, CausalComboError], any_fit: bool, notes: Notes) -> None:
    """Warn of the groups that have no fit, each by its description, and refuse if none has one."""
    if not any_fit:
        group, first = next(iter(failures.items()))
        if len({str(error) for error in failures.values()}) == 1:
            raise first
        kind = DataError if isinstance(first, DataError) else EstimationError
        raise kind(f"No group can be fitted. For {group}: {first}")
    notes.warn(*(f"The group {group} is left out. {error}" for group, error in failures.items()))
