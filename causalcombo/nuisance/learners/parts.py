"""The objects inside a learner: steps, members, splitters and the candidates of a search."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any


def children(value: Any) -> list[Any]:
    """What a container, an estimator or a splitter holds."""
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple | set):
        return list(value)
    if isinstance(value, type):
        return []
    if hasattr(value, "get_params") and hasattr(value, "set_params"):
        return list(value.get_params(deep=False).values())
    if hasattr(value, "fit") or hasattr(value, "get_n_splits"):
        return list(getattr(value, "__dict__", {}).values())
    return []


def parts(value: Any, above: tuple[int, ...] = ()) -> Iterator[Any]:
    """`value` and all that is inside it. ``get_params`` alone stops at splitters and grids."""
    if id(value) not in above:
        yield value
        for child in children(value):
            yield from parts(child, (*above, id(value)))


def final_step(estimator: Any) -> Any:
    return final_step(estimator.steps[-1][1]) if hasattr(estimator, "steps") else estimator


def seed_all(model: Any, seed: int) -> None:
    """Set every ``random_state`` that the user left open."""
    for part in list(parts(model)):
        if getattr(part, "random_state", 0) is None and not isinstance(part, type):
            part.random_state = seed
