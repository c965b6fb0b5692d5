"""The joint covariance of estimates from separate fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference.intervals import Inference, Linear
from causalcombo.inference.sandwich import add_ways, centred


@dataclass(frozen=True, eq=False)
class Stack:
    """The correlations of some fits' estimates, and under HC3 their standardised values by unit."""

    correlation: Array
    linear: Linear | None

    @classmethod
    def of(
        cls, fits: Sequence[Inference], places: list[list[Array]] | None, outside: Array | None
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
        ways = []
        for way, own in enumerate(places):
            size = max(int(codes.max()) for codes in own) + 1
            columns = zip(own, fits, strict=True)
            ways.append(np.column_stack([np.bincount(c, _units(f, way), size) for c, f in columns]))
        cov = add_ways([units.T @ units for units in ways], at_least_one_way=hc3)
        cov = cov if outside is None else cov + outside.T @ outside
        se = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        correlation = cov / se / se[:, None]
        np.fill_diagonal(correlation, 1.0)
        if not hc3:
            return cls(correlation, None)
        share = min(fit.linear.free_share for fit in fits if fit.linear)
        linear = Linear(np.arange(len(fits)), ways[0][:0], tuple(ways), outside, share)
        return cls(correlation, linear.times(np.diag(1 / se)))

    def of_estimates(self, names: Sequence[str], fits: Sequence[Inference]) -> Inference:
        """The fits' estimates together, each with its own error and degrees of freedom."""
        se = np.array([fit.se[0] for fit in fits])
        joined = Inference(
            names,
            np.array([fit.estimates[0] for fit in fits]),
            self.correlation * se * se[:, None],
            np.array([fit.each_df[0] for fit in fits]),
            logged=np.array([np.ravel(fit.logged)[0] for fit in fits]),
        )
        return replace(joined, linear=self.linear and self.linear.times(np.diag(se)))


def _units(fit: Inference, way: int) -> Array:
    """The values of one estimate whose squares add up to its variance in one way of clustering."""
    assert fit.linear is not None and fit.sampling is not None
    if fit.linear.held_out:
        return fit.linear.held_out[way][:, 0]
    values, clusters = fit.linear.influence[:, 0], fit.sampling.clusterings[way][1]
    values = values if clusters is None else np.bincount(clusters, values)
    return centred(values[:, None], fit.sampling)[:, 0]
