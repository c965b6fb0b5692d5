"""Fitting the groups of ``by=`` here, or a batch of them on each of joblib's workers."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from causalcombo.engine.parallel import run_tasks
from causalcombo.errors import CausalComboError, about, holding_warnings, warn
from causalcombo.inference import Fingerprint
from causalcombo.inputs import Group, Retained, Scope, caller_scope, check_resampling
from causalcombo.inputs.formulas.scopes import standing_in
from causalcombo.inputs.frames.groups import Shared
from causalcombo.inputs.frames.libraries import is_lazy


class _Noted(Mapping[str, Any]):
    """The caller's variables, with a note of those that a fit has `used`."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self.used = scope, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        return self.used.setdefault(name, self._scope[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope)

    def __len__(self) -> int:
        return len(self._scope)


def fit_each(call: partial[Any], groups: Sequence[Group], frames: Iterable[Any]) -> list[Any]:
    """Each group's result of the `call`, or its error.

    The first fit is made here, and shows which of the caller's variables the formulas need. The
    other groups go to the workers if there is one for each. Otherwise their draws and folds do.
    """
    from joblib import effective_n_jobs

    n_jobs, progress = call.keywords.get("n_jobs"), call.keywords.get("progress")
    check_resampling(1000, 0, n_jobs, progress)
    # A lazy frame would be read again by each worker, and perhaps in another order.
    workers = 1 if any(map(is_lazy, frames)) else effective_n_jobs(n_jobs)
    if not 1 < workers < len(groups):
        return [_attempt(call, group) for group in groups]
    fits, scope = [], _Noted(caller_scope())
    with standing_in(scope), holding_warnings() as said:
        for group in groups:
            fits.append(_attempt(call, group))
            if not isinstance(fits[-1], CausalComboError):
                break
        rest = groups[len(fits) :]
        if len(rest) < workers or (packed := _packed(call, rest, scope.used)) is None:
            fits += [_attempt(call, group) for group in rest]
        else:
            batches = [own.tolist() for own in np.array_split(np.arange(len(rest)), workers)]
            shown: dict[str, Any] = {"progress": progress, "description": "Groups", "unit": "group"}
            shown |= {"sizes": list(map(len, batches)), "n_jobs": n_jobs}
            for theirs, messages in run_tasks(partial(_fit_batch, packed), batches, **shown):
                fits += pickle.loads(theirs)
                said += messages
    # What is said of all the data is said by every worker.
    for message in dict.fromkeys(said):
        warn(message)
    return fits


def _attempt(call: Callable[..., Any], group: Group) -> Any:
    try:
        with about(str(group)):
            return call(by=group)
    except CausalComboError as error:
        return error


def _packed(call: partial[Any], groups: Sequence[Group], variables: Scope) -> bytes | None:
    """The call with the caller's `variables`; None if it cannot travel."""
    labels = groups[0].by, groups[0].name, [group.label for group in groups]
    try:
        return bytes(cloudpickle.dumps((call, *labels, variables)))
    except (TypeError, pickle.PicklingError):
        return None


class _Whole(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the unused columns that a user's pickle leaves out, since later questions need them."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Retained | Fingerprint):
            return type(obj), tuple(getattr(obj, field.name) for field in fields(obj))
        return super().reducer_override(obj)


def _fit_batch(packed: bytes, batch: Sequence[int]) -> tuple[bytes, list[str]]:
    from joblib import parallel_config

    call, by, name, labels, variables = pickle.loads(packed)
    with standing_in(variables), holding_warnings() as said, parallel_config("sequential"):
        quiet, shared = partial(call, n_jobs=1, progress=False), Shared()
        fits = [_attempt(quiet, Group(by, name, labels[j], shared)) for j in batch]
    _Whole(stream := io.BytesIO()).dump(fits)
    return stream.getvalue(), said
