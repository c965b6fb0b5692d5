"""Work that the fits of several outcomes share, and that is done only for the first to ask."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import sha1
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")
_WAITING = object()
_MADE: ContextVar[dict[Hashable, Any] | None] = ContextVar("made", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    """For fits that differ only in their outcome, and so perhaps in their rows."""
    waiting: list[Callable[[], None]] = []
    token = _MADE.set({_WAITING: waiting})
    try:
        yield
    finally:
        _MADE.reset(token)
    for action in waiting:
        action()


def when_done(action: Callable[[], None]) -> None:
    """Act now, or within `reusing` at its end, since a later fit may need things as they are."""
    if (made := _MADE.get()) is None:
        action()
    else:
        made[_WAITING].append(action)


def reused(step: str, make: Callable[[], T], *inputs: Any, most: int | None = None) -> T:
    """What `make` gives; within `reusing`, what it gave before for this `step` on equal `inputs`.

    Those are arrays, plain values, or iterators of them. They must cover all that `make` reads,
    but for the options of the call, and what it returns must never be changed. Of a step
    whose results are large, only the `most` that were last used are kept.
    """
    if (made := _MADE.get()) is None:
        return make()
    key, own = tuple(map(_digest, inputs)), made.setdefault(step, {})
    found = own[key] = own.pop(key) if key in own else make()
    if most is not None and len(own) > most:
        del own[next(iter(own))]
    return cast(T, found)


def _digest(given: Any) -> Hashable:
    if isinstance(given, Iterator):
        return tuple(map(_digest, given))
    if not isinstance(given, np.ndarray):
        return cast(Hashable, given)
    values = np.ascontiguousarray(given.T)
    return given.shape, given.dtype.str, sha1(values.data, usedforsecurity=False).digest()
