"""The familiar fits to the same rows, which a result sets beside its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import fit
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.details import Details
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import Estimate, Inference, Rowwise, Sampling, infer
from causalcombo.nuisance.propensity.scheme import METHODS
from causalcombo.nuisance.subset import Subset
from causalcombo.report import textbook_frame

TEXTBOOK = "Beside the textbook fits"
# Each one's alpha, and whether it uses the covariates.
_FAMILIAR = {"raw difference": (0.0, False), "IPW": (0.0, True), "NAWT": (None, True)}
_RENAMED: dict[str, dict[str, str | None]] = {
    "AO": {"raw difference": "raw mean"},
    "mean": {"raw difference": "raw mean"},
    "ATO": {"IPW": "overlap weights", "NAWT": None},
}


def start_coefficients(details: Details, sampling: Sampling) -> dict[str, Inference]:
    """Those of the navigated logit from which the default's weights start, by model."""
    start = details.data.start
    assert start is not None
    spec = Spec(**vars(start.scheme))
    found = fit(spec, replace(_plain(details), y=None, attrition=None, follow_up=None))
    names = found.names(details.covariates.encoders["propensity"].names)
    estimate = found.estimate(names, bool(sampling.clusters))
    whole = replace(infer(estimate, sampling, details.errors, normal=True), linear=None)
    blocks = np.split(np.arange(len(names)), len(found.logits))
    return dict(zip(found.logits, map(whole.select, blocks), strict=True))


def familiar_fits(parts: Sequence[Details], own: Inference) -> pd.DataFrame:
    """The familiar estimates beside our `own`, with NaN where one has no solution.

    Several `parts` are levels, each of which is compared with the last.
    """
    sampling, errors = own.sampling, parts[0].errors.sandwich
    assert sampling is not None
    data, estimand = [_plain(details) for details in parts], parts[0].spec.estimand.name
    renamed = _RENAMED.get(estimand, {}) if len(parts) == 1 else {}
    found = {}
    for name, (alpha, adjusts) in _FAMILIAR.items():
        if (label := renamed.get(name, name)) is None:
            continue
        specs = (Spec(details.spec.estimand, METHODS["score"], alpha) for details in parts)
        given = data if adjusts else [replace(each, x=each.x[:, :1]) for each in data]
        try:
            fits = [_Complete(*pair) for pair in zip(specs, given, strict=True)]
            theirs = infer(_estimate(fits, sampling), sampling, errors, normal=True)
            found[label] = np.c_[theirs.estimates, theirs.se]
        except EstimationError:
            found[label] = np.full((len(own.names), 2), np.nan)
    frames = {
        name: textbook_frame((own.estimates[j], own.se[j]), {k: v[j] for k, v in found.items()})
        for j, name in enumerate(own.names)
    }
    return pd.concat(frames) if len(parts) > 1 else frames[own.names[0]]


def _plain(details: Details) -> Data:
    """The rows without anything that was learned from them."""
    data = replace(details.data, x_outcome=None, x_balance=None, scores=None)
    return replace(data, start=None, learned=None, predicted={}, rival={})


class _Complete:
    """A fit to the rows that have an outcome, as an estimate from all rows."""

    def __init__(self, spec: Spec, data: Data) -> None:
        kept = np.broadcast_to(data.observed, len(data.t))
        columns = np.flatnonzero(independent_columns(data.x[kept], data.weights[kept]))
        self.fit = fit(spec, replace(data.reweighted(data.weights * kept, columns), attrition=None))
        self._subset, self._data = Subset(kept), data

    def rowwise(self) -> Rowwise:
        own = self.fit.rowwise()
        whole = self._subset.rowwise(own.transform(own.values[:1], np.eye(len(own.values))[:1]))
        return self._data.with_blocks(whole)

    def refit(self, counts: Array) -> Array:
        if (blocks := self._data.blocks) is not None:
            drawn = counts * self._data.weights / blocks.factors
            counts = counts * blocks.refit(drawn) / blocks.factors
        return self.fit.refit(counts[:, self._subset.rows])[:, 0]


def _estimate(fits: Sequence[_Complete], sampling: Sampling) -> Estimate:
    eye = np.eye(len(fits))
    matrix = eye[:-1] - eye[-1] if len(fits) > 1 else eye
    each = Rowwise.stack([own.rowwise() for own in fits])
    found = each.transform(matrix @ each.values, matrix).estimate([""] * len(matrix), len(sampling))
    return replace(
        found,
        refit=lambda counts, _: np.column_stack([own.refit(counts) for own in fits]) @ matrix.T,
        tolerance=min(own.fit.tolerance(bool(sampling.clusters)) for own in fits),
    )
