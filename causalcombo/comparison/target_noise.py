"""The error from a target's own sampling, in a form that several fits can share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inference import Fingerprint, Sampling, covariance

#: The target's units are summed into so many rows of outside errors.
ROWS = 512


@dataclass(frozen=True, eq=False)
class TargetNoise:
    """The `cov` of the target's mean of some terms, and a `sketch` of its units' parts in that.

    A unit's row and sign in the sketch follow from its label. So the sketches of two fits have
    about the cross products that the units have, though no fit keeps a value for each unit.
    """

    cov: Array
    sketch: Array
    fingerprint: Fingerprint

    @classmethod
    def of(cls, terms: Array, weights: Array, sampling: Sampling) -> TargetNoise:
        from scipy.special import ndtri, stdtrit

        if sampling.clusters and min(sampling.n_clusters) < 2:
            # One cluster is no sample of clusters: it is the population, and its rows the sample.
            sampling = replace(sampling, clusters=(), strata=None)
        cov = covariance(lambda rows: terms[rows] * weights[rows, None], terms.shape[1], sampling)
        # An outside error has no degrees of freedom, so it is widened in their place.
        df = max(min(sampling.df, sampling.count_units(sampling.coarsest) - 1), 1)
        cov *= (stdtrit(df, 0.975) / ndtri(0.975)) ** 2 * (1 + (sampling.strata is None) / df)

        rows = sampling.rows["target"]
        labels = rows.index[rows.positions]
        if sampling.clusters:
            labels = sampling.labels["cluster"][sampling.clusters[0]]
        keys = pd.util.hash_pandas_object(labels).to_numpy()
        signed = weights * np.where(keys // ROWS % 2, 1, -1)
        signed /= np.sqrt(sampling.independent.each(len(keys)))
        places = (keys % ROWS).astype(np.intp)
        sketch = np.transpose([np.bincount(places, signed * own, ROWS) for own in terms.T])
        return cls(cov, sketch, sampling.fingerprints["target"])

    def outside(self, slopes: Array) -> Array:
        """The sketch of some lines in the terms, turned so that their own covariance is exact."""
        cov = slopes.T @ self.cov @ slopes
        scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
        left, _, right = np.linalg.svd(self.sketch @ slopes / scale, full_matrices=False)
        return np.asarray(left @ right @ (vectors * np.sqrt(values.clip(0))) @ vectors.T * scale)

    def same_sample(self, other: TargetNoise) -> bool:
        """Whether two fits' targets are rows of one frame."""
        mine, theirs = self.fingerprint, other.fingerprint
        return mine is theirs or bool(mine.same_rows(theirs))
