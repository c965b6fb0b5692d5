"""The frame that a result keeps: all of it in this process, and the used columns in a pickle."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs.formulas.parsing import shape, tokenize
from causalcombo.inputs.frames.libraries import Framed, as_frame, is_lazy, snapshot
from causalcombo.inputs.frames.lookup import PICKLED
from causalcombo.inputs.frames.rereading import common_codes, in_order_of
from causalcombo.inputs.frames.samples import Sample


@dataclass(frozen=True, eq=False)
class _Collected(Framed):
    """The answer to a `query`, which may give its rows in another order each time."""

    frame: pd.DataFrame
    query: Any


def collected(data: Any, uses: Iterable[Any]) -> Any:
    """The data for several fits, with a lazy frame read once so that their rows can be matched."""
    return _Collected(as_frame(data, "data", uses), data) if is_lazy(data) else data


@dataclass(frozen=True, eq=False)
class Retained:
    """`frame` has the `used` columns. `source` has every column, and is None once unpickled."""

    frame: pd.DataFrame
    used: tuple[str, ...]
    source: Any = None

    @classmethod
    def of(cls, sample: Sample, data: Any) -> Retained:
        """One for all the groups of a call, so that the frame is copied and pickled once."""
        return sample.whole.shared.once("retained", lambda: cls._made(sample, data))

    @classmethod
    def _made(cls, sample: Sample, data: Any) -> Retained:
        frame, data = snapshot(sample.frame), data.query if isinstance(data, _Collected) else data
        if isinstance(data, pd.DataFrame | Mapping):
            return cls(frame, sample.used, frame)
        # A polars frame can be edited in place, and its clone costs nothing.
        return cls(frame, sample.used, data.clone() if hasattr(data, "clone") else data)

    def __reduce__(self) -> tuple[Any, ...]:
        frame = self.frame[list(self.used)]
        frame.attrs = {PICKLED: True}
        return Retained, (frame, self.used)

    def __deepcopy__(self, memo: Any) -> Retained:
        return self

    def with_columns_of(self, formula: str, data: Any) -> pd.DataFrame:
        """All rows, with the columns for `formula`, from `data` if it is given."""
        data = self.source if data is None else data
        if data is None and "." in shape(tokenize(formula)):
            raise DataError(f"{PICKLED}, so '.' needs data=.")
        if data is None:
            return self.frame
        frame = as_frame(data, "data", [formula, *self.used])
        if is_lazy(data):
            return in_order_of(self.frame[list(self.used)], frame, "data")
        for name in self.used if frame is not self.frame else ():
            fitted, given = common_codes(self.frame, frame, name, "data")
            if not np.array_equal(fitted, given):
                raise DataError(
                    f"data does not have the rows of the fit in their order: {name!r} differs. "
                    "Pass the frame that was fitted, with any columns added, as data=."
                )
        return frame
