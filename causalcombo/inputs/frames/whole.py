"""What is known of all of a frame's rows, including those that a fit does not use."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.inputs.frames.groups import Shared


@dataclass(frozen=True, eq=False)
class Whole:
    """One for each frame of a call, common to all its groups.

    Attributes
    ----------
    codes, labels
        For clusters, strata and blocks: the code of each of the caller's rows, and each code's id.
    enrolled
        Marks the rows that have those codes. With strata or blocks it is all that have the ids,
        since a row that is not used was still sampled.
    people
        Those in each row.
    measured
        The columns and unnamed arrays that describe the people, as opposed to their sampling.
    sources
        The column behind each kind of id that came from one, by name or by value.
    """

    codes: Mapping[str, Array]
    labels: Mapping[str, pd.Index]
    enrolled: Array
    people: People
    measured: Mapping[str, pd.Series]
    sources: Mapping[str, str]
    shared: Shared = field(default_factory=Shared)
