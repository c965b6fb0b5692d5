"""The joint covariance of estimates from separate fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.counts import effective_size
from causalcombo.engine.linalg import Array
from causalcombo.inference.inference import Inference, Linear
from causalcombo.inference.sandwich import centred


@dataclass(frozen=True, eq=False)
class Stack:
    """The correlations of some fits' estimates, and under HC3 their standardised values by unit."""

    correlation: Array
    linear: Linear | None
    shared_df: float = np.inf

    @classmethod
    def of(
        cls,
        fits: Sequence[Inference],
        places: list[list[Array]] | None,
        outside: Array | None,
    ) -> Stack:
        """Stack fits of one estimate each. `places` is None if they are independent.

        Otherwise it says, for each way of clustering, where each fit's units stand among all.
        """
        hc3 = all(fit.linear and fit.linear.held_out for fit in fits)
        if places is None:
            if not hc3 or any(len(fit.linear.held_out) > 1 for fit in fits if fit.linear):
                return cls(np.eye(len(fits)), None)
            edges = np.cumsum([0, *(len(_units(fit, 0)) for fit in fits)])
            places = [np.split(np.arange(edges[-1]), edges[1:-1])]
        ways, copies = [], [_copies(fits, way, own) for way, own in enumerate(places)]
        for way, own in enumerate(places):
            columns = zip(own, fits, strict=True)
            ways.append(np.column_stack([_placed(f, way, c, copies[way]) for c, f in columns]))
        covs = [units.T @ units for units in ways]
        cov = covs[0] if len(covs) == 1 else covs[0] + covs[1] - covs[2]
        if len(covs) > 1 and (hc3 or np.linalg.eigvalsh(cov)[0] <= 0):
            # By chance the two-way difference can leave a contrast no variance; the sum cannot.
            cov = covs[0] + covs[1]
        cov = cov if outside is None else cov + outside.T @ outside
        se = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        correlation = cov / se / se[:, None]
        np.fill_diagonal(correlation, 1.0)
        shared_df = min(_shared_df(fits, way, own) for way, own in enumerate(places[:2]))
        if not hc3:
            return cls(correlation, None, shared_df)
        share = min(fit.linear.free_share for fit in fits if fit.linear)
        linear = Linear(np.arange(len(fits)), ways[0][:0], tuple(ways), outside, share, copies)
        return cls(correlation, linear.times(np.diag(1 / se)), shared_df)

    def of_estimates(
        self, names: Sequence[str], fits: Sequence[Inference], moves: Array | float = 0.0
    ) -> Inference:
        """The fits' estimates together, each with its own error and degrees of freedom.

        `moves` is how far each lies from the estimate that its influence values belong to. That
        part of its error counts as its own, or a contrast of two such estimates would lose it.
        """
        se = np.array([fit.se[0] for fit in fits])
        common = np.sqrt(np.maximum(se**2 - np.square(moves), 0.0))
        cov = self.correlation * common * common[:, None]
        np.fill_diagonal(cov, se**2)
        return Inference(
            names,
            np.array([fit.estimates[0] for fit in fits]),
            cov,
            np.array([fit.each_df[0] for fit in fits]),
            linear=self.linear and self.linear.times(np.diag(se)),
            logged=np.array([np.ravel(fit.logged)[0] for fit in fits]),
            shared_df=self.shared_df,
        )


def _shared_df(fits: Sequence[Inference], way: int, places: list[Array]) -> float:
    """One less than the effective number of clusters, if any is in several fits."""
    samplings = [fit.sampling for fit in fits if fit.sampling and fit.sampling.clusters]
    everywhere = np.concatenate([np.unique(own) for own in places])
    if len(samplings) < len(fits) or np.bincount(everywhere).max() < 2:
        return np.inf
    masses = [np.bincount(s.clusters[way], s.weights) / s.weights.sum() for s in samplings]
    mass = np.bincount(np.concatenate(places), np.concatenate(masses))
    count = effective_size(mass, _copies(fits, way, places))
    return min(count - 1, count * min(sampling.free_share for sampling in samplings))


def _own_copies(fit: Inference, way: int, places: Array) -> Array:
    assert fit.linear is not None
    return np.ones(len(places)) if (own := fit.linear.copies[way]) is None else own


def _copies(fits: Sequence[Inference], way: int, places: list[Array]) -> Array:
    """The copies of each unit of all fits. People whom any fit joins in a block are one."""
    size = max(int(codes.max()) for codes in places) + 1
    copies = np.full(size, np.inf)
    for fit, own in zip(fits, places, strict=True):
        people = np.bincount(own, _own_copies(fit, way, own), size)
        if fit.sampling and fit.sampling.clusters:
            alone = fit.sampling.alone
            joined = fit.sampling.clusterings[way][1][slice(None) if alone is None else ~alone]  # type: ignore[index]
            people[own[joined]] = 1
        copies = np.minimum(copies, np.where(people > 0, people, np.inf))
    return np.where(np.isinf(copies), 1.0, copies)


def _placed(fit: Inference, way: int, places: Array, copies: Array) -> Array:
    """A fit's values by unit, among the units of all fits."""
    assert fit.linear is not None and fit.sampling is not None
    own = _own_copies(fit, way, places)
    values = _units(fit, way) * np.sqrt(own)
    if (merged := np.bincount(places, own)[places] > copies[places]).any():
        # Another fit takes this block as one unit, in which centred values would cancel.
        clusters, plain = fit.sampling.clusterings[way][1], fit.linear.influence[:, 0]
        values = np.where(
            merged, plain if clusters is None else np.bincount(clusters, plain), values
        )
    return np.asarray(np.bincount(places, values, len(copies)) / np.sqrt(copies))


def _units(fit: Inference, way: int) -> Array:
    """The values of one estimate whose squares add up to its variance in one way of clustering."""
    assert fit.linear is not None and fit.sampling is not None
    if fit.linear.held_out:
        return fit.linear.held_out[way][:, 0]
    values, clusters = fit.linear.influence[:, 0], fit.sampling.clusterings[way][1]
    values = values if clusters is None else np.bincount(clusters, values)
    return centred(values[:, None], fit.sampling, clusters)[:, 0]
