"""formulaic's splines and polynomials, with R's arguments and R's choice of knots."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.inputs.formulas import counted
from causalcombo.inputs.frames.columns import MAX_COLUMNS, too_many_columns


class Centred(np.ndarray):
    """A basis whose `origin` is its value at the point where R's basis is zero."""

    origin: Array | None = None


def transform(
    name: str,
    x: Any,
    *args: Any,
    _state: dict[str, Any],
    _people: People = ONE_EACH,
    **kwargs: Any,
) -> Any:
    """Call one of formulaic's transforms, which keeps what it learns in `_state`."""
    from formulaic.transforms import TRANSFORMS

    if name in ("bs", "cr", "cc", "poly"):
        for size in (*args[:1], kwargs.get("df"), kwargs.get("degree")):
            _check_size(name, size)
    x = np.asarray(x, dtype=float)
    if not _people.one_each and "knots" not in _state:
        _state |= _counted_state(name, x, _people, args, kwargs)
    value = TRANSFORMS[name](x, *args, _state=_state, **kwargs)
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value


def _counted_state(
    name: str, x: Array, people: People, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """What a transform would have learnt from the people. formulaic's own sees only rows."""
    if name == "poly":
        return counted.orthogonal(x, people, int(args[0] if args else kwargs.get("degree", 1)))
    if name not in ("cr", "cc"):
        given = dict(zip(("center", "scale", "ddof"), args, strict=False))
        return counted.scaling(name, x, people, given | kwargs)
    # The knots come from the distinct values, so only the centring depends on the people.
    state: dict[str, Any] = {}
    transform(name, x, *args, _state=state, **kwargs)
    if isinstance(kwargs.get("constraints"), str):
        free = transform(name, x, *args, _state=state | {"constraints": None}, **kwargs)
        state["constraints"] = people.mean(free.T)[None]
    return state


def _check_size(name: str, size: Any) -> None:
    if size is not None and (np.ndim(size) or isinstance(size, str) or size < 0 or size % 1):
        raise ValueError(
            f"{name}() takes one variable, and a whole number as its size. Give knots as knots=, "
            f"and cross two variables as {name}(a, 3) * {name}(b, 3)"
        )
    if size is not None and size > MAX_COLUMNS:
        raise too_many_columns(f"{name}(...)", f"{size:,}")


def _pair(boundary: Any) -> list[float]:
    if np.shape(boundary) != (2,):
        raise ValueError("Boundary.knots= takes two numbers, as in c(0, 100)")
    return sorted(boundary)


def _knots(
    x: Array, people: People, rows: Array, count: int, knots: Any, low: float, high: float
) -> Array:
    """Sorted inner knots: those given that lie in the range, or `count` quantiles of `rows`."""
    x, people = x[rows], people.take(rows)
    if not (np.isfinite(x).all() and low < high):
        raise ValueError("a spline needs a finite variable that takes two values or more")
    if knots is not None:
        knots = np.sort(np.ravel(knots).astype(float))
        return knots[(low <= knots) & (knots <= high)]
    # Exact positions, so that a knot on a tied value equals it.
    ranks = np.arange(1, count + 1) * (people.behind(x) - 1) / (count + 1)
    knots = people.at_ranks(x, ranks)
    for edge in (low, high):
        # Many zeros put quantiles on the boundary. R moves them an eighth of the way to the next.
        if len(others := knots[knots != edge]):
            knots[knots == edge] += (others[np.abs(others - edge).argmin()] - edge) / 8
    return knots


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
    *,
    Boundary_knots: Any = None,
    _state: dict[str, Any],
    _people: People = ONE_EACH,
) -> Array:
    """formulaic's B-splines take knots in the order given, and lose those on the boundary."""
    x = np.asarray(x, dtype=float)
    if not _state:
        _check_size("bs", df)
        given = (lower_bound, upper_bound) if Boundary_knots is None else _pair(Boundary_knots)
        low, high = (x.min(), x.max())
        low, high = low if given[0] is None else given[0], high if given[1] is None else given[1]
        everywhere = Boundary_knots is None and extrapolation == "extend"
        inside = everywhere | ((low <= x) & (x <= high))
        count = max(int(df or 0) - degree - intercept, 0)
        inner = _knots(x, _people, inside, count, knots, low, high)
        _state |= {"knots": inner, "lower_bound": low, "upper_bound": high}
    options: dict[str, Any] = {"degree": degree, "include_intercept": intercept}
    options["extrapolation"] = extrapolation
    return transform("bs", x, **_state, **options, _state={})


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
    _people: People = ONE_EACH,
) -> Array:
    """R's natural splines. formulaic's ``cr`` has no repeated knots, and needs an inner one."""
    x = np.asarray(x, dtype=float)
    if "inner" not in _state:
        _check_size("ns", df)
        low, high = (x.min(), x.max()) if Boundary_knots is None else _pair(Boundary_knots)
        count = max(int(df or 0) - 1 - intercept, 0)
        inner = _knots(x, _people, (low <= x) & (x <= high), count, knots, low, high)
        between = (low < x) & (x < high)
        if knots is None and np.isin(inner, (low, high)).all() and between.any():
            # R gives up when every quantile is on the boundary.
            inner = _knots(x, _people, between, count, None, low, high)
        _state |= {"inner": inner[(low < inner) & (inner < high)], "bounds": (low, high)}
    (low, high), (inner, repeats) = _state["bounds"], np.unique(_state["inner"], return_counts=True)

    def basis(x: Array) -> Array:
        options: dict[str, Any] = {"lower_bound": low, "upper_bound": high, "constraints": "center"}
        centred = partial(transform, "cr", _state=_state, _people=_people)
        linear = not len(inner)
        columns = [x - low if linear else centred(x, knots=inner, **options)]
        for knot, times in zip(inner, repeats, strict=True):
            # Each repeat lets one more derivative jump. The first stays straight past `high`.
            u = np.maximum(x - knot, 0) / (high - knot)
            bend = np.where(u < 1, u**2 - u**3 / 3, u - 1 / 3)
            columns += [bend, u, x >= knot][: times - 1]
        return np.column_stack(columns + [np.ones(len(x))] * intercept)

    centred = basis(x).view(Centred)
    centred.origin = None if intercept else basis(np.array([low], dtype=float))[0]
    return centred
