"""`infer`, the one way from an estimate to its errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.resample import draw_statistic
from causalcombo.inference.bootstrap import Controls, Draws, review_failures, steadied
from causalcombo.inference.calibrated import calibrated
from causalcombo.inference.cautions import review
from causalcombo.inference.estimate import Estimate, Index, unit_sums
from causalcombo.inference.freedom import least_df
from causalcombo.inference.inference import Inference, Linear, add_spreads
from causalcombo.inference.jackknife import leave_one_out
from causalcombo.inference.resampling import resampler_of
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.sandwich import Spread, centred, spread
from causalcombo.inputs import check_resampling, choose


@dataclass(frozen=True)
class ErrorSpec:
    """The checked arguments that all estimators have for their standard errors."""

    cov_type: str
    n_boot: int = 2
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | None = None

    @property
    def sandwich(self) -> ErrorSpec:
        """The same with HC3 in place of the bootstrap, for a fit that is not worth its draws."""
        return replace(self, cov_type="HC3") if self.cov_type == "bootstrap" else self


def read_errors(
    cov_type: Any,
    n_boot: Any,
    seed: Any,
    n_jobs: Any,
    progress: Any,
    *,
    draws: int = 1000,
    needs_draws: bool = False,
) -> ErrorSpec:
    """Check those arguments. `draws` stands in for an `n_boot` of None.

    A `cov_type` of None is HC3, unless `n_boot` is named or the fit `needs_draws`.
    """
    if cov_type is None:
        cov_type = "bootstrap" if needs_draws or n_boot is not None else "HC3"
    cov_type = choose("cov_type", cov_type, ("HC3", "HC0", "bootstrap"))
    n_boot = draws if n_boot is None else n_boot
    return ErrorSpec(cov_type, **check_resampling(n_boot, seed, n_jobs, progress))


def covariance(influence: Callable[[Index], Array], width: int, sampling: Sampling) -> Array:
    """The plain sandwich covariance of a sum over rows, for a test or a step within a fit."""
    return add_spreads(_plain(influence, width, sampling), None, hc3=False)[0]


def infer(
    estimate: Estimate,
    sampling: Sampling,
    errors: ErrorSpec,
    *,
    percentile: bool = True,
    normal: bool = False,
    keep: Callable[[Array], Array] | None = None,
) -> Inference:
    """Give an estimate its covariance, degrees of freedom and cautions. The caller issues those.

    Without strata or two-way clusters, bootstrap intervals are `percentile` ones, and `normal`
    asks for the normal distribution where one-way clusters would give HC0 and the bootstrap
    Student's t. `keep` sees the bootstrap's draws, and picks the values that stay and that a draw
    then needs.
    """
    if sampling.target is not None:
        estimate = calibrated(estimate, sampling, sampling.target)
    width, kept, cov_type = len(estimate.names), estimate.n_reported, errors.cov_type
    simple = sampling.strata is None and len(sampling.clusters) < 2
    influence = np.empty((len(sampling), kept))

    def recorded(rows: Index) -> Array:
        values = estimate.influence(rows)
        influence[rows] = values[:, :kept]
        return values

    if cov_type == "HC0":
        parts = _plain(recorded, width, sampling)
    elif kept:
        for rows in row_blocks(len(sampling), width):
            recorded(rows)
    ways = [clusters for _, clusters in sampling.clusterings]
    held_out: tuple[Array, ...] = ()
    if cov_type == "HC3":
        parts = [leave_one_out(estimate, sampling, clusters, influence) for clusters in ways]
        held_out = tuple(centred(p.units, sampling, c) for p, c in zip(parts, ways, strict=True))
    outside = None if estimate.outside is None else estimate.outside[:, :kept]
    people = [sampling.people_by_unit(clusters) for clusters in ways]
    least = least_df(sampling) if held_out else 1.0
    linear = Linear(
        np.arange(kept), influence, held_out, outside, sampling.free_share, people, least_df=least
    )
    inference = Inference(
        estimate.names,
        estimate.values,
        np.empty((width, width)),
        np.inf if normal and simple else sampling.df,
        sampling=sampling,
        linear=linear,
    )
    cautions = []
    if cov_type == "bootstrap":
        drawn, linearised = zip(*_draw(estimate, sampling, errors), strict=True)
        draws = Draws(drawn, percentile and simple)
        columns = np.arange(width) if keep is None else keep(np.vstack(draws.ways))
        needed = columns if keep or not kept else columns[:kept]
        cautions = review_failures(draws, needed, estimate.blame)
        for values, controls in zip(drawn, linearised, strict=True):
            values[~np.isfinite(values[:, needed]).all(axis=1)] = np.nan
            values[:, columns] = steadied(values[:, columns], controls)
        inference = replace(inference, cov=draws.cov, draws=draws).select(columns)
    else:
        cov, df = add_spreads(parts, estimate.outside, hc3=cov_type == "HC3")
        inference = replace(
            inference, cov=cov, df=np.maximum(df, least) if held_out else inference.df
        )
    headline = []
    if kept:
        plain = (influence[:, 0] if c is None else np.bincount(c, influence[:, 0]) for c in ways)
        headline = [values[:, 0] for values in held_out] or [
            values if own.one_each else values / np.sqrt(own.each(len(values)))
            for values, own in zip(plain, people, strict=True)
        ]
    return replace(inference, cautions=cautions + review(estimate, sampling, cov_type, headline))


def _plain(influence: Callable[[Index], Array], width: int, sampling: Sampling) -> list[Spread]:
    return [
        spread(partial(unit_sums, influence, len(sampling), width, codes), sampling, codes, width)
        for _, codes in sampling.clusterings
    ]


def _draw(
    estimate: Estimate, sampling: Sampling, errors: ErrorSpec
) -> Iterator[tuple[Array, Array]]:
    """For each way of clustering, the draws and any linearised ones."""
    assert estimate.refit is not None and estimate.keys is not None
    keys = estimate.keys()
    for _, clusters in sampling.clusterings:
        resampler, refit, width = resampler_of(sampling, keys, clusters), estimate.refit, 0
        if estimate.controls is not None:
            controls = Controls(estimate.controls, resampler, errors.n_boot)
            refit, width = controls.beside(refit), controls.width
        values = draw_statistic(
            refit,
            resampler,
            n_boot=errors.n_boot,
            seed=errors.seed,
            n_jobs=errors.n_jobs,
            progress=errors.progress,
            merged=estimate.merged,
        )
        yield values[:, width:], values[:, :width]
