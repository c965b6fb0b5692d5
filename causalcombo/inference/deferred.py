"""Errors of estimates that are too many to keep by row, such as the points of a curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference.estimate import Estimate
from causalcombo.inference.inference import Inference, Linear
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.spine import ErrorSpec, infer

# The spine holds three arrays of this many values, which then take 200 MB.
_MOST_KEPT = 2**23


def infer_lightly(
    make: Callable[[], Estimate], sampling: Sampling, errors_of: Callable[[Estimate], Inference]
) -> Inference:
    """``errors_of(make())``, but wide influence values are read again when they are wanted.

    `make` must pickle.
    """
    estimate = make()
    if len(sampling) * estimate.n_reported <= _MOST_KEPT:
        return errors_of(estimate)
    found = errors_of(replace(estimate, reported=0))
    assert found.linear is not None
    every = np.eye(len(estimate.names))
    small = replace(found.linear, columns=np.arange(len(every)), outside=estimate.outside)
    # The base class turns whatever it holds by row, so it is handed the identity as that.
    small = replace(small, influence=every, held_out=(every[:0],) * len(small.held_out))
    return replace(found, linear=Deferred(make, sampling, small))


class Deferred(Linear):
    """Estimates that are ``small.influence.T`` times those of `make`, with nothing held by row."""

    _make: Callable[[], Estimate]
    _sampling: Sampling
    _small: Linear

    def __init__(self, make: Callable[[], Estimate], sampling: Sampling, small: Linear) -> None:
        shared = {k: v for k, v in vars(small).items() if k not in ("influence", "held_out")}
        vars(self).update(shared, _make=make, _sampling=sampling, _small=small)

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self._make, self._sampling, self._small)

    def times(self, matrix: Array) -> Linear:
        return Deferred(self._make, self._sampling, self._small.times(matrix))

    def _read(self, reported: int | None) -> Inference:
        whole, matrix = self._make(), self._small.influence
        turned = Estimate(
            [""] * len(self.columns),
            whole.values @ matrix,
            lambda rows: whole.influence(rows) @ matrix,
            reported=reported,
            outside=self.outside,
        )
        if steps := whole.leave_out:
            turned = replace(turned, leave_out=lambda h: ((u, v @ matrix) for u, v in steps(h)))
        return infer(turned, self._sampling, ErrorSpec("HC3" if self._small.held_out else "HC0"))

    @cached_property
    def whole(self) -> Linear:
        """The same with every row's values, which only a joint result or the user asks for."""
        linear = self._read(None).linear
        assert linear is not None
        return linear

    @property
    def influence(self) -> Array:  # type: ignore[override]
        return self.whole.influence

    @property
    def held_out(self) -> Sequence[Array]:  # type: ignore[override]
        return _Ways(self, len(self._small.held_out))

    def hc3_df(self) -> Array:
        return self._read(0).each_df


class _Ways(Sequence[Array]):
    """`Deferred.held_out`, which can be counted without being read."""

    def __init__(self, linear: Deferred, count: int) -> None:
        self._linear, self._count = linear, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, way: Any) -> Any:
        return self._linear.whole.held_out[way]
