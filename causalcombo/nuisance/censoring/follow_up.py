"""How long each row was followed, and whether that is long enough for the horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inputs.cuts import onto

_FEWEST_IN_A_SITE, _MOST_SITES = 20, 500


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's `time`, which ended in an `event`, in a `competing` one, or else in censoring.

    At a tied time events come first, so a row censored at the `horizon` is known to have had none.
    A competing event rules the event out, so that row's outcome is known too.

    Attributes
    ----------
    x, terms
        What censoring depends on, with the intercept first, and the formula for that.
    pooled
        Whether the terms name the arm, so that all arms share their coefficients.
    shrunk
        Whether those coefficients get a weak prior, because nobody chose the terms for them.
    passed_over
        The formula's columns that censoring depends on, but that are not in `x`. Among the rows
        that are followed they look like risk factors, so no regression there may use them.
    sites
        Codes of the blocks that have a baseline of their own, with 0 for all other rows.
    """

    time: Array
    event: Array
    horizon: float
    time_name: str = "time"
    event_name: str = "event"
    people: People = ONE_EACH
    x: Array | None = None
    terms: str = "1"
    pooled: bool = False
    shrunk: bool = False
    passed_over: tuple[str, ...] = ()
    competing: Array | None = None
    competing_name: str = "competing"
    sites: Array | None = None

    @property
    def happened(self) -> Array:
        """Marks the rows that had the event by the horizon."""
        return np.asarray(self.event & (self.time <= self.horizon))

    @property
    def censored(self) -> Array:
        """Marks the rows of which that is not known."""
        return np.asarray(~self.ended & (self.time < self.horizon))

    @property
    def ended(self) -> Array:
        """Marks the rows whose time ended in an event of either kind."""
        return self.event if self.competing is None else np.asarray(self.event | self.competing)

    def onto(self, times: Array) -> Array:
        """The rows' times, with each that is one of these but for rounding made equal to it."""
        # Those at the horizon are exact already, and would hide the precision of the others.
        early, found = self.time < self.horizon, self.time.copy()
        found[early] = onto(self.time[early], times)
        return found

    def in_blocks(self, blocks: Array, strata: Array) -> FollowUp:
        """Give its own baseline to each block that is large, and followed far enough, for one.

        It is far enough if the last row in each of its `strata` is not censored.
        """
        sizes = self.people.by(blocks)
        own = sizes >= max(_FEWEST_IN_A_SITE, sizes.sum() / _MOST_SITES)
        cells = blocks * (int(strata.max()) + 1) + strata.astype(np.intp)
        last = np.zeros(int(cells.max()) + 1)
        np.maximum.at(last, cells, self.time)
        own[blocks[self.censored & (self.time == last[cells])]] = False
        return replace(self, sites=(blocks + 1) * own[blocks]) if own.any() else self

    def exhausts(self, rows: Array) -> bool:
        """Whether the last of the marked rows all had an event, so that nobody is left at risk."""
        return bool(self.ended[rows & (self.time == self.time[rows].max())].all())

    @property
    def keys(self) -> list[Array]:
        """The columns that tell rows apart."""
        return [key for key in (self.time, self.event, self.competing, self.x) if key is not None]

    def take(self, rows: Array) -> FollowUp:
        """Some rows, or all in another order."""
        known: dict[str, Any] = {"people": self.people.take(rows)}
        known |= {name: among(getattr(self, name), rows) for name in ("x", "competing", "sites")}
        return replace(self, time=self.time[rows], event=self.event[rows], **known)

    def check_horizon(self, groups: Mapping[str, Array]) -> None:
        """Refuse a horizon that any of the marked groups was not followed to.

        A group whose curve has reached its end needs no more follow-up.
        """
        ends = {name: self.time[rows].max() for name, rows in groups.items()}
        short = [n for n, rows in groups.items() if not self.exhausts(rows)]
        if short and ends[name := min(short, key=ends.__getitem__)] < self.horizon:
            raise DataError(
                f"The horizon, {self.horizon:.10g}, is past the follow-up of the {name} rows, "
                f"whose longest {self.time_name!r} is {ends[name]:.10g}. The data say nothing of "
                "their risk after that. Pass an earlier horizon=, in the same units."
            )
        if not self.happened.any():
            raise DataError(
                f"Nobody has {self.event_name!r} by the horizon, {self.horizon:.10g}, so there is "
                f"no risk to compare. Pass a later horizon=, in the units of {self.time_name!r}."
            )
