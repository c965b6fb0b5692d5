"""`Large`, which marks a frame that is to be fitted where it lies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import check_integer

#: A lazy frame with more rows is not collected.
MOST_COLLECTED = 5_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Large:
    """A frame that is fitted where it lies, a block of rows at a time.

    It goes in place of the data of `nawt` and `sce`, and of any sample of `late_2rd`. Every row
    counts in the estimate, and only sums and a sample come back. A lazy frame of more than five
    million rows is treated so without being asked.

    Parameters
    ----------
    frame : DataFrame
        A Dask frame, a DuckDB relation, or a polars, Arrow or pandas frame. It is read several
        times, and must give the same rows each time, in any order.
    sample : int, default 300,000
        About how many rows the default's models are learned from; never more than a quarter of
        all. More of them leave less bias to allow for. A named model only starts from them.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_kang_schafer(n=20_000)
    >>> fits = [cc.nawt("t ~ x1 + x2", rows, outcome="y", method="cb")
    ...         for rows in (data, cc.Large(data, sample=1000))]
    >>> bool(abs(fits[0].effect - fits[1].effect) < 1e-8)
    True
    """

    frame: Any
    sample: int = 300_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "sample", check_integer("sample", self.sample, 500))
        if isinstance(self.frame, Large):
            object.__setattr__(self, "frame", self.frame.frame)

    def __repr__(self) -> str:
        return f"Large({type(self.frame).__name__}, sample={self.sample})"


class NotCollected(DataError):
    """Rows were asked for that must stay where they lie, in `data`."""

    data: Any = None

    @classmethod
    def of(cls, label: str, data: Any) -> NotCollected:
        size = "Large" if isinstance(data, Large) else f"lazy, with over {MOST_COLLECTED:,} rows"
        error = cls(
            f"{label} is {size}, and here its rows would have to be in memory. Collect it "
            "yourself, or a sample of it."
        )
        error.data = data
        return error
