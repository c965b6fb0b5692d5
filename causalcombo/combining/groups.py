"""``by=``: one fit for each group, as a joint result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

from causalcombo.combining.joint import join
from causalcombo.combining.joint_result import JointResult
from causalcombo.errors import CausalComboError, DataError, EstimationError, Notes, about
from causalcombo.inputs import Group, caller_scope, find_groups

Estimator = TypeVar("Estimator", bound=Callable[..., Any])
Frames = Callable[[Mapping[str, Any]], Mapping[str, Any]]


def _data(arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    return {"data": arguments["data"]}


def by_groups(frames: Frames = _data) -> Callable[[Estimator], Estimator]:
    """Have an estimator called once for each group of its `by`, which it then sees as a `Group`.

    `frames` picks the frames, by name, out of the call's arguments.
    """

    def decorate(estimator: Estimator) -> Estimator:
        @wraps(estimator)
        def call(*args: Any, by: Any = None, **options: Any) -> Any:
            if by is None:
                return estimator(*args, **options)
            given = inspect.signature(estimator).bind(*args, by=by, **options).arguments
            found = find_groups(by, frames(given), caller_scope(), given.get("missing", "drop"))
            return _fit_groups(lambda group: estimator(*args, by=group, **options), *found)

        return cast(Estimator, call)

    return decorate


def _fit_groups(
    fit: Callable[[Group], Any], groups: list[Group], remarks: list[str]
) -> JointResult:
    fits, failures, notes = {}, {}, Notes(remarks)
    for group in groups:
        try:
            with about(str(group)):
                fits[group.label] = fit(group)
        except CausalComboError as error:
            failures[group] = error
    if not fits:
        group, first = next(iter(failures.items()))
        if len({str(error) for error in failures.values()}) == 1:
            raise first
        kind = DataError if isinstance(first, DataError) else EstimationError
        raise kind(f"No group can be fitted. For {group}: {first}")
    notes.warn(*(f"The group {group} is left out. {error}" for group, error in failures.items()))
    left_out = {group.label: str(error) for group, error in failures.items()}
    # The groups are parts of one frame, so its index needs no check.
    return join(fits, False, groups[0].name, left_out, notes.issued())
