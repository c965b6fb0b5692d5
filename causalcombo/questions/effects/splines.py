"""Broken lines along single directions of the covariates, and the parts of the default curve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.posterior import Part

INDEX = "index"
# The covariates share a budget of knots, since the work grows as the square of their number.
_COVARIATE_KNOTS, _INDEX_KNOTS = 160, 40
_LENGTH = 0.4  # of the prior, in places
# The weight of the prior's rough term. A little admits steps. The index has more, so that it levels
# off in its tails, where uptake often differs too little to check a slope.
_ROUGH, _INDEX_ROUGH = 0.03, 1.0


@dataclass(frozen=True, eq=False)
class Spline:
    """Knots along ``x @ direction``, and the `places` in (0, 1) that their ranks give them."""

    direction: Array
    knots: Array
    places: Array

    @classmethod
    def along(cls, direction: Array, rows: Array, count: int) -> Spline:
        """Lay up to `count` knots on `rows`. Their ranks crowd toward the tails, which are long."""
        places = (np.arange(count) + 0.5) / count
        knots = np.quantile(rows @ direction, np.sin(np.pi / 2 * places) ** 2)
        tied = np.cumsum(np.r_[0, np.diff(knots) > 1e-7 * np.ptp(knots)])
        return cls(direction, *(np.bincount(tied, v) / np.bincount(tied) for v in (knots, places)))

    def interpolate(self, x: Array, values: Array) -> Array:
        """Join these values at the knots by straight lines, and go on level beyond the ends."""
        return np.asarray(np.interp(x @ self.direction, self.knots, values))

    def prior(self, rough: float) -> Array:
        """Return a root of the covariance of the values at the knots: Matern 3/2, and some 1/2."""
        distance = np.abs(self.places[:, None] - self.places) / _LENGTH
        return np.asarray(np.linalg.cholesky((1 + distance + rough) * np.exp(-distance)))


@dataclass(frozen=True, eq=False)
class Layout:
    """Where splines go: the design's `measured` columns by name, and `rows` for their quantiles."""

    measured: Mapping[str, int]
    rows: Array
    n_rows: int
    #: The columns of each term that has a factor with many levels.
    wide: Mapping[str, Array] = field(default_factory=dict)

    def splines(self, count: int) -> dict[str, Spline]:
        """Return a spline for each measured column that has enough values to bend."""
        columns = np.eye(self.rows.shape[1])
        found = {
            f"spline {name}": Spline.along(columns[j], self.rows, max(count, 1))
            for name, j in self.measured.items()
            if len(np.unique(self.rows[:, j])) > 2
        }
        return {name: spline for name, spline in found.items() if len(spline.knots) > 2}

    def features(self, kernels: Features, slopes: Array) -> SplineFeatures:
        """Add splines in the covariates, and in the index ``z @ slopes``. More rows, more knots."""
        count = int(self.n_rows ** (1 / 3))
        splines = self.splines(min(count, _COVARIATE_KNOTS // max(len(self.splines(count)), 1)))
        direction = kernels.whitening.rotation[:, 1:] @ slopes
        index = Spline.along(direction, self.rows, min(count, _INDEX_KNOTS))
        if len(slopes) > 1 and len(index.knots) > 2:
            splines[INDEX] = index
        return SplineFeatures(kernels, splines, slopes)


@dataclass(frozen=True, eq=False)
class SplineFeatures:
    """The map from a design row to its `kernels`, and then a tent for each knot of each spline."""

    kernels: Features
    splines: Mapping[str, Spline]
    slopes: Array  # of the index

    @property
    def edges(self) -> Array:
        """The column at which each spline starts, and last the number of columns."""
        return np.cumsum([self.kernels.size, *(len(own.knots) for own in self.splines.values())])

    @property
    def size(self) -> int:
        """Number of columns."""
        return int(self.edges[-1])

    def __call__(self, x: Array) -> Array:
        out, rows = np.zeros((self.size, len(x))), np.arange(len(x))
        out[: self.kernels.size] = self.kernels(x).T
        for start, spline in zip(self.edges, self.splines.values(), strict=False):
            position = spline.interpolate(x, np.arange(len(spline.knots)))
            below = np.fmin(position, len(spline.knots) - 2).astype(np.intp)
            out[start + below, rows] = 1 + below - position
            out[start + below + 1, rows] = position - below
        return out.T

    def parts(self, gram: Array) -> list[Part]:
        """Return the parts of a curve on these features, whose cross products are `gram`.

        They come from the simplest to the most general, which is the order in which they are tried.
        """
        identity, n_linear = np.eye(self.size), self.kernels.n_linear
        parts = linear_parts(gram, self.kernels)
        for start, (name, spline) in zip(self.edges, self.splines.items(), strict=False):
            root = spline.prior(_INDEX_ROUGH if name == INDEX else _ROUGH)
            columns = identity[:, start : start + len(root)] @ root
            if name != INDEX:
                # However many covariates there are, about one is expected to bend.
                parts.append(Part(name, columns, 1 / len(self.splines.keys() - {INDEX})))
                continue
            # The index was chosen for its trend, even if that is noise, so only its bends count.
            # A false bend does great harm in its long tails, so it needs clear evidence.
            line = np.column_stack([identity[:, 0], identity[:, 1:n_linear] @ self.slopes])
            line /= np.linalg.norm(line, axis=0)
            trend = np.linalg.lstsq(line.T @ gram @ line, line.T @ gram @ columns, None)[0]
            parts.append(Part(name, columns - line @ trend, guarded=True))
        for j in range(len(self.kernels.bandwidths)):
            nystrom = self.kernels.nystrom(j)[:, n_linear:]
            parts.append(Part("kernels", identity[:, : self.kernels.size] @ nystrom))
        return parts


def linear_parts(gram: Array, features: Features) -> list[Part]:
    """Return the constant, the linear part, and a part for each wide term.

    Under one variance for all, many idle levels would shrink a real slope away.
    """
    identity = np.eye(len(gram))

    def columns(own: slice) -> Array:
        # Zellner's prior shrinks all slopes alike. An even prior would shrink most where uptake
        # falls off, and effects often vary in just that direction. The floor tames what is unseen.
        centred = gram[own, own] - np.outer(gram[0, own], gram[0, own]) / gram[0, 0]
        values, axes = np.linalg.eigh(centred)
        return np.asarray(identity[:, own] @ axes / np.sqrt(np.abs(values) / gram[0, 0] + 0.02))

    linear = Part("linear", columns(slice(1, features.n_narrow)), 2.0)
    wide = [Part(f"levels {name}", columns(own)) for name, own in features.wide.items()]
    return [Part("constant", identity[:, :1]), linear, *wide]
