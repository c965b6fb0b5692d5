"""Fitting the groups of ``by=`` here, or a batch of them on each of joblib's workers."""

from __future__ import annotations

import io
import pickle
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from causalcombo.engine.parallel import run_tasks
from causalcombo.errors import CausalComboError, about, holding_warnings, warn
from causalcombo.inference import Fingerprint
from causalcombo.inputs import Group, Retained, caller_scope, check_resampling
from causalcombo.inputs.formulas.scopes import standing_in
from causalcombo.inputs.frames.groups import Shared


def fit_each(call: partial[Any], groups: Sequence[Group], frames: Iterable[Any]) -> list[Any]:
    """Each group's result of the `call`, or its error.

    Groups go to the workers if there is one for each. Otherwise their draws and folds do.
    """
    from joblib import effective_n_jobs

    n_jobs, progress = call.keywords.get("n_jobs"), call.keywords.get("progress")
    check_resampling(1000, 0, n_jobs, progress)
    # A lazy frame would be read again by each worker, and perhaps in another order.
    lazy = any(hasattr(type(frame), name) for frame in frames for name in ("collect", "compute"))
    workers = 1 if lazy else effective_n_jobs(n_jobs)
    if not 1 < workers <= len(groups) or (packed := _packed(call, groups)) is None:
        return [_attempt(call, group) for group in groups]
    batches = [own.tolist() for own in np.array_split(np.arange(len(groups)), workers)]
    shown: dict[str, Any] = {"progress": progress, "description": "Groups", "unit": "group"}
    sizes = list(map(len, batches))
    done = run_tasks(partial(_fit_batch, packed), batches, sizes=sizes, n_jobs=n_jobs, **shown)
    # What is said of all the data is said by every worker.
    for message in dict.fromkeys(message for _, said in done for message in said):
        warn(message)
    return [fit for fits, _ in done for fit in pickle.loads(fits)]


def _attempt(call: Callable[..., Any], group: Group) -> Any:
    try:
        with about(str(group)):
            return call(by=group)
    except CausalComboError as error:
        return error


def _packed(call: partial[Any], groups: Sequence[Group]) -> bytes | None:
    """The call with those of the caller's variables that it may name; None if it cannot travel."""
    given = [*call.args, *call.keywords.values(), *groups[0].by]
    scope, words = caller_scope(), {"__name__", *_words(given)}
    variables = {name: scope[name] for name in words if name in scope}
    labels = groups[0].by, groups[0].name, [group.label for group in groups]
    try:
        return bytes(cloudpickle.dumps((call, *labels, variables)))
    except (TypeError, pickle.PicklingError):
        return None


def _words(values: Iterable[Any]) -> set[str]:
    found: set[str] = set()
    for value in values:
        if isinstance(value, str):
            found.update(re.findall(r"\w+", value))
        elif isinstance(value, list | tuple | dict) and len(value) <= 100:
            found |= _words(value.values() if isinstance(value, dict) else value)
    return found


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
