"""The package's errors and warnings."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class CausalComboError(Exception):
    """Base class of every error that causalcombo raises.

    Examples
    --------
    >>> import causalcombo as cc
    >>> issubclass(cc.EstimationError, cc.CausalComboError)
    True
    """


class DataError(CausalComboError, ValueError):
    """The data, a formula or an argument cannot be used as given.

    Examples
    --------
    >>> import causalcombo as cc
    >>> try:
    ...     cc.nawt("exper ~ agee", cc.datasets.load_lalonde())
    ... except cc.DataError as error:
    ...     print(error)
    There is no column 'agee' in data. Did you mean 'age'?
    """


class Unanswered(DataError, AttributeError):
    """A member that a composite or a saved result cannot give. ``hasattr`` then says no."""


class EstimationError(CausalComboError):
    """The input is well formed, but the effect is not identified or the fit has no solution.

    Examples
    --------
    >>> import causalcombo as cc
    >>> try:
    ...     cc.nawt("exper ~ age + treat", cc.datasets.load_lalonde(), method="score")
    ... except cc.EstimationError as error:
    ...     print(error)
    No control row has treat == 1 (297 treated rows do), so the ATT is not identified there...
    """


class CausalComboWarning(UserWarning):
    """A fit went through, but something about it needs the analyst's attention.

    Examples
    --------
    >>> import warnings
    >>> import causalcombo as cc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", cc.CausalComboWarning)
    ...     fit = cc.nawt("exper ~ age + I(2 * age)", cc.datasets.load_lalonde())
    """


def caller_frame() -> tuple[FrameType, int]:
    """Find the nearest frame outside the package, and its stack level as seen by our caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(
        "causalcombo."
    ):
        frame, level = frame.f_back, level + 1
    return frame, level


_SUBJECT: ContextVar[str] = ContextVar("subject", default="")


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say what this thread's warnings are about, for as long as the block lasts."""
    token = _SUBJECT.set(f"{outer}, {subject}" if (outer := _SUBJECT.get()) else subject)
    try:
        yield
    finally:
        _SUBJECT.reset(token)


_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings and issue none, as a worker must."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Issue a `CausalComboWarning` that points at the user's own line."""
    start = f"For {subject}: " if (subject := _SUBJECT.get()) else ""
    if (held := _HELD.get()) is not None:
        held.append(start + message)
    else:
        warnings.warn(start + message, CausalComboWarning, stacklevel=caller_frame()[1])


class Caution(str):
    """A remark that the analyst must not miss. It follows its fit into every summary and table."""


class Notes:
    """Remarks for a summary, in order. Those that the analyst must not miss are warnings too."""

    def __init__(self, remarks: Iterable[str] = ()) -> None:
        self._remarks = dict.fromkeys(remarks, False)

    def add(self, *remarks: str) -> None:
        self._remarks |= dict.fromkeys(remarks, False)

    def warn(self, *remarks: str) -> None:
        self._remarks |= dict.fromkeys(remarks, True)

    @property
    def plain(self) -> list[str]:
        return [remark for remark, urgent in self._remarks.items() if not urgent]

    @property
    def urgent(self) -> list[str]:
        return [remark for remark, urgent in self._remarks.items() if urgent]

    def issued(self) -> tuple[str, ...]:
        """Issue the warnings, and give all the remarks."""
        for remark, urgent in self._remarks.items():
            if urgent:
                warn(remark)
        return tuple(Caution(text) if urgent else text for text, urgent in self._remarks.items())
