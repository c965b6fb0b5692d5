"""The sampling arguments of a call that has several frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Protocol

import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, suggestion
from causalcombo.inputs.frames.columns import OBJECT
from causalcombo.inputs.frames.roles import one_variable

_ROWS_COMPARED = 200


class Part(Protocol):
    """A frame, with the `keys` by which a dict may refer to it, in order of rank."""

    @property
    def label(self) -> str: ...
    @property
    def keys(self) -> Sequence[str]: ...
    @property
    def frame(self) -> pd.DataFrame: ...


def share_out(argument: str, value: Any, parts: Sequence[Part]) -> list[Any]:
    """Give each part its own `weights`, `cluster` or `strata`."""
    example = f"{argument}={{{parts[0].label!r}: ...}}"
    by_sample = f"pass a dict by sample, as in {example}, for {listing(p.label for p in parts)}"
    if isinstance(value, Mapping):
        known = [key for part in parts for key in part.keys]
        for key in value:
            if key not in known:
                raise DataError(
                    f"{argument} has the key {key!r}, but the samples are "
                    f"{listing(part.label for part in parts)}.{suggestion(str(key), known)}"
                )
        return [next((value[key] for key in p.keys if key in value), None) for p in parts]
    value = value if argument == "cluster" else one_variable(value, argument, parts[0].frame)
    two_way = argument == "cluster" and isinstance(value, list | tuple) and 0 < len(value) <= 2
    for own in value if two_way else [value]:
        if isinstance(own, str):
            lacking = [part.label for part in parts if own not in part.frame.columns]
            if 0 < len(lacking) < len(parts):
                raise DataError(
                    f"There is no column {own!r} in {listing(lacking)}. Add it, or {by_sample}."
                )
        elif isinstance(own, pd.Series | pd.DataFrame):
            for one, other in combinations(parts, 2):
                if _labels_clash(one.frame, other.frame):
                    raise DataError(
                        f"{argument} is one Series, but {one.label} and {other.label} use the same "
                        f"index labels for different rows. Name a column, or {by_sample}."
                    )
        elif own is not None:
            # Samples end to end and the frame that they were cut from have the same length.
            raise DataError(
                "One array does not say which sample each of its values belongs to. Give "
                f"{argument} as a column name or as a Series on the samples' index, or {by_sample}."
            )
    return [value] * len(parts)


def _labels_clash(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Tell whether a label that both frames use stands for rows with different values."""
    if one.index.nlevels != other.index.nlevels:
        return False
    one, other = (f.loc[~f.index.duplicated(), ~f.columns.duplicated()] for f in (one, other))
    labels = one.index.intersection(other.index)[:_ROWS_COMPARED]
    columns = one.columns.intersection(other.columns)
    left, right = (frame.loc[labels, columns].astype(OBJECT) for frame in (one, other))
    return len(labels) > 0 and (columns.empty or not left.equals(right))
