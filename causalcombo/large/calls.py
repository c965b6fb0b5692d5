"""The way from an estimator's call to a large fit: when, with what options, and by which groups."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from causalcombo.combining.groups import review_failures
from causalcombo.errors import CausalComboError, DataError, Notes, about
from causalcombo.inference import ErrorSpec, read_errors
from causalcombo.inputs import Large, Scope, caller_scope, read_missing
from causalcombo.inputs.arguments import listing, rows_text, shorten
from causalcombo.inputs.frames.columns import OBJECT, is_missing, read_labels
from causalcombo.inputs.frames.groups import MOST_GROUPS
from causalcombo.inputs.frames.large import MOST_COLLECTED, NotCollected
from causalcombo.inputs.frames.lookup import get_column
from causalcombo.inputs.frames.spellings import check_spellings
from causalcombo.large.engines import Scan, Tally, joined
from causalcombo.large.result import LargeResult, join_groups
from causalcombo.large.study import Frame, Request

Estimator = TypeVar("Estimator", bound=Callable[..., Any])
Arguments = Mapping[str, Any]

_SHARED = {"formula", "treated", "cov_type", "weights", "cluster", "by", "missing", "seed"}
_SHARED |= {"n_jobs", "progress"}


def refusal(what: str) -> DataError:
    """The error for what only a fit in memory can do."""
    return DataError(
        f"{what} needs the rows together, and those of a Large frame, or of a lazy one with over "
        f"{MOST_COLLECTED:,}, stay where they lie. Leave it out, or collect the frame or a sample."
    )


@dataclass(frozen=True, eq=False)
class Call:
    """An estimator's `arguments`, with their defaults, for the rows `among` some values."""

    arguments: Arguments
    errors: ErrorSpec
    scope: Scope
    scans: Mapping[str, Scan]
    sizes: Mapping[str, int]
    among: Mapping[str, Sequence[Any]]
    known: dict[bool, Any]

    def __getitem__(self, name: str) -> Any:
        return self.arguments[name]

    def frame(self, label: str, roles: Arguments, group: str | None = None, kind: int = 0) -> Frame:
        """One of the call's frames, with these `roles` and those of its sampling."""
        roles = {**roles, "weights": self["weights"], "cluster": self["cluster"]}
        scan = replace(self.scans[label], among=self.among)
        return Frame(scan, self.sizes[label], roles, group, kind)

    def request(self, frames: Sequence[Frame], formula: str, *, keeps_lost: bool) -> Request:
        options = self["treated"], self["missing"], keeps_lost
        return Request(frames, formula, self.scope, *options, self.known)


def _data(arguments: Arguments) -> Arguments:
    return {"data": arguments["data"]}


def where_it_lies(
    fit: Callable[[Call], LargeResult],
    served: Collection[str],
    frames: Callable[[Arguments], Arguments] = _data,
) -> Callable[[Estimator], Estimator]:
    """Have `fit` take an estimator's call if a frame is `Large`, or too large to collect.

    It sees the arguments that all estimators share and those that are `served`. Any other that the
    call names is refused. `frames` picks the frames, by name, out of the arguments.
    """

    def decorate(estimator: Estimator) -> Estimator:
        signature = inspect.signature(estimator)

        @wraps(estimator)
        def call(*args: Any, **options: Any) -> Any:
            try:
                return estimator(*args, **options)
            except NotCollected as stop:
                (bound := signature.bind(*args, **options)).apply_defaults()
                if not any(own is stop.data for own in frames(bound.arguments).values()):
                    raise
            # Outside the handler, whose traceback holds the rows that were read.
            for name in bound.arguments.keys() - {*served, *_SHARED}:
                given, usual = bound.arguments[name], signature.parameters[name].default
                if not (given is usual or (isinstance(given, str | int) and given == usual)):
                    raise refusal(f"{name}=")
            return _fit(fit, _read_call(bound.arguments, frames(bound.arguments)))

        return cast(Estimator, call)

    return decorate


def _read_call(arguments: Arguments, frames: Arguments) -> Call:
    errors = read_errors(*map(arguments.get, ("cov_type", "n_boot", "seed", "n_jobs", "progress")))
    if errors.cov_type == "bootstrap":
        raise refusal("The bootstrap")
    missing = read_missing(arguments["missing"])
    if missing == "indicator":
        raise refusal("missing='indicator'")
    if isinstance(cluster := arguments["cluster"], list | tuple) and len(cluster) in (1, 2):
        if cluster[1:]:
            raise refusal("Two-way clustering")
        (cluster,) = cluster
    large = {k: own if isinstance(own, Large) else Large(own) for k, own in frames.items()}
    scans = {label: Scan.of(own.frame, label, errors) for label, own in large.items()}
    sizes = {label: own.sample for label, own in large.items()}
    checked = {**arguments, "missing": missing, "cluster": cluster}
    return Call(checked, errors, caller_scope(), scans, sizes, {}, {})


def _fit(fit: Callable[[Call], LargeResult], call: Call) -> Any:
    if call["by"] is None:
        return fit(call)
    by, notes, fits, failures = _columns(call), Notes(), {}, {}
    name = ":".join(by)
    for label, among in _groups(call, by, notes).items():
        try:
            with about(f"{name} = {label}"):
                fits[label] = fit(replace(call, among=among))
        except CausalComboError as error:
            failures[label] = error
    review_failures({f"{name} = {k}": why for k, why in failures.items()}, bool(fits), notes)
    return join_groups(fits, name, {k: str(why) for k, why in failures.items()}, notes.issued())


def _columns(call: Call) -> list[str]:
    by = list(call["by"]) if isinstance(call["by"], list | tuple) else [call["by"]]
    for scan in call.scans.values():
        for name in by:
            if not isinstance(name, str) or not (name in scan.header or name.isidentifier()):
                raise DataError(
                    f"On large data by= takes the names of columns, not {shorten(repr(name), 40)}. "
                    "Compute the groups as a column, in the frame's own engine."
                )
            get_column(scan.header, name, scan.label)
    return by


def _values(by: Sequence[str], block: pd.DataFrame) -> Tally:
    values = np.where(block[by].isna(), "", block[by].astype(OBJECT))
    counts = pd.DataFrame(values, dtype=OBJECT).value_counts(sort=False)
    _check_count(len(counts), by)
    return dict(zip(counts.index, counts.tolist(), strict=True))


def _check_count(count: int, by: Sequence[str]) -> None:
    if count > MOST_GROUPS:
        raise DataError(
            f"by={':'.join(by)!r} makes more than the limit of {MOST_GROUPS} groups. For a "
            "measurement, bin it as a column."
        )


def _groups(call: Call, by: list[str], notes: Notes) -> dict[Hashable, dict[str, list[Any]]]:
    """Each group's label, with the values that its columns have in the frames."""
    counts = joined(
        scan(partial(_values, by), by, "Finding groups") for scan in call.scans.values()
    )
    _check_count(len(counts), by)
    given = pd.DataFrame(list(counts), columns=by, dtype=OBJECT)
    labels = {name: read_labels(given[name], name) for name in by}
    known = ~pd.DataFrame({name: is_missing(own) for name, own in labels.items()}).any(axis=1)
    if lacking := sum(count for count, own in zip(counts.values(), known, strict=True) if not own):
        if call["missing"] == "raise" or not known.any():
            raise DataError(
                f"{listing(by)!r} is missing in {rows_text(lacking)}. Give them a group."
            )
        notes.add(f"Dropped {rows_text(lacking)} in which {listing(by)} is missing.")
    for name, own in labels.items():
        check_spellings(own.categories.tolist(), name)
    logical = [pd.api.types.infer_dtype(given[name][known]) == "boolean" for name in by]
    found: dict[Hashable, dict[str, list[Any]]] = {}
    for levels, own in given[known].groupby([c[known] for c in labels.values()], observed=True):
        levels = [bool(v) if flag else v for v, flag in zip(levels, logical, strict=True)]
        found[".".join(map(str, levels)) if levels[1:] else levels[0]] = own.to_dict("list")
    return found
