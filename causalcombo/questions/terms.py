"""Terms that are put to several fits mean one thing in all: they learn once, from all the rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np

from causalcombo.errors import DataError, holding_warnings
from causalcombo.inputs import Encoder, Frames, Source, caller_scope, prepare
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.formulas.expressions import learned_as
from causalcombo.inputs.formulas.factors import Factor
from causalcombo.inputs.formulas.parsing import right_side

_COMMON: ContextVar[Encoder | None] = ContextVar("common", default=None)


def common_encoder() -> Encoder | None:
    """Within `learned_once`, the encoding of the terms on all rows."""
    return _COMMON.get()


@contextmanager
def learned_once(argument: str, terms: Any, fits: Iterable[tuple[Frames, Any]]) -> Iterator[None]:
    """Have the `terms` keep the knots, breaks and scales of all the rows, whichever fit reads them.

    `fits` has each one's frames, and the ``data=`` that it is given.
    """
    encoder = None if terms is None or common_encoder() else _learn(argument, terms, fits)
    if encoder is None:
        yield
        return
    token = _COMMON.set(encoder)
    try:
        with learned_as(factor.expression for factor in encoder.factors if factor.expression):
            yield
    finally:
        _COMMON.reset(token)


def _learn(argument: str, terms: Any, fits: Iterable[tuple[Frames, Any]]) -> Encoder | None:
    """None if the fits all have the same rows, and so learn the same by themselves."""
    right = right_side(terms, argument)
    if len(fits := list(fits)) == 1:
        return None
    each = [_sources(right, frames, data) for frames, data in fits]
    variables = [name for name in each[0][0].data.columns if str(name) in right or "." in right]
    distinct: list[list[Source]] = []
    for own in each:
        if not any(_alike(own, other, variables) for other in distinct):
            distinct.append(own)
    if len(distinct) == 1:
        return None
    sources = [source for own in distinct for source in own]
    # Each fit reads the terms again, and says what there is to say of them.
    with holding_warnings():
        design = prepare(sources, {"terms": right}, scope=caller_scope())
    encoder = design.encoders["terms"]
    if whole := encoder.of_whole_sample:
        raise DataError(
            f"The term {listing(whole)} depends on the sample as a whole, so it would mean "
            "something else in each fit. Compute it as a column, and pass that frame as data=."
        )
    return encoder


def _sources(right: str, frames: Frames, data: Any) -> list[Source]:
    """`data` is one frame for a fit to one, and a dict of them for a fit to several samples."""
    given = {"data": data} if "data" in frames else data if isinstance(data, Mapping) else {}
    return [
        Source.again(kept.with_columns_of(right, given.get(label)), rows)
        for label, (kept, rows) in frames.items()
    ]


def _alike(one: list[Source], other: list[Source], variables: list[str]) -> bool:
    return len(one) == len(other) and all(
        len(a.data) == len(b.data)
        and np.array_equal(a.people.each(len(a.data)), b.people.each(len(b.data)))
        and a.data.filter(variables).equals(b.data.filter(variables))
        for a, b in zip(one, other, strict=True)
    )


def coding(encoder: Encoder) -> str:
    """A text that is the same for two encodings only if a coefficient means the same in both."""
    return "; ".join(sorted(map(_learned_by, encoder.factors)))


def _learned_by(factor: Factor) -> str:
    parts: list[Any] = []
    if factor.levels is not None:
        columns = np.array(factor.columns(np.arange(len(factor.levels)), True))
        base = [level for level, own in zip(factor.levels, columns.T, strict=True) if not own.any()]
        parts += base or factor.levels
    if factor.expression is not None:
        parts += [factor.expression.learned, *factor.expression.notes]
    learned = ", ".join(_flat(parts))
    return f"{factor.text} ({learned})" if learned else factor.text


def _flat(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple) or np.ndim(value):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _flat(part)
    elif value is not None:
        yield f"{float(value):.9g}" if isinstance(value, Real) else str(value)
