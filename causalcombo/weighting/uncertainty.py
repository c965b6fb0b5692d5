"""Standard errors of the effect, the means and the propensity coefficients, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.resample import Draws, Resampler, draw_statistic, keep_successes
from causalcombo.report import Inference
from causalcombo.weighting.solution import Solution


@dataclass(frozen=True)
class Uncertainty:
    """Inference for each thing that a result reports; `draws` only after a bootstrap."""

    effect: Inference
    means: Inference
    propensity: dict[str, Inference]
    draws: Draws | None


def quantify(
    solution: Solution,
    terms: list[str],
    origin: float,
    unit: float,
    clusters: Array | None,
    cov_type: str,
    resampling: dict[str, Any],
) -> Uncertainty:
    """Attach errors to a solution whose outcome was standardised as ``(y - origin) / unit``."""
    estimand, n_means = solution.spec.estimand, len(solution.means)
    parameters = solution.parameters()
    # One linear map puts the effect in front of the solution's own parameters.
    n_effects = min(n_means, 1)
    signs = np.zeros((n_effects, len(parameters)))
    signs[:, :n_means] = [arm.sign for arm in estimand.arms][:n_means]
    report = np.vstack([signs, np.eye(len(parameters))])
    in_outcome_units = np.arange(len(report)) < n_effects + n_means
    scale = np.where(in_outcome_units, unit, 1.0)
    shift = origin * report[:, :n_means].sum(axis=1)
    estimates = shift + scale * (report @ parameters)

    draws, values, df = None, None, np.full(len(report), np.inf)
    if cov_type == "bootstrap":
        data = solution.data
        keys = [key for key in (data.y, data.t, data.x[:, 1:], data.weights) if key is not None]
        raw = draw_statistic(solution.draw, Resampler(keys, clusters=clusters), **resampling)
        draws = keep_successes(raw[:, :n_means] if n_means else raw)
        values = shift + scale * np.hstack([raw[:, :n_means] @ signs[:, :n_means].T, raw])
    else:
        system = solution.system()
        cov, effective = system.covariance(
            report @ solution.contrasts(system), clusters, leave_one_out=cov_type == "HC3"
        )
        cov *= np.outer(scale, scale)
        df = effective if cov_type == "HC3" else df

    def part(start: int, names: list[str]) -> Inference:
        span = slice(start, start + len(names))
        if values is None:
            return Inference(names, estimates[span], cov[span, span], df[span])
        kept = values[np.isfinite(values[:, span]).all(axis=1), span]
        if len(kept) < 2 or not names:
            return Inference(names, estimates[span], np.full((len(names),) * 2, np.nan))
        return Inference(names, estimates[span], Draws(kept, 0).cov, draws=kept)

    # A missing-outcome mean is the effect itself, and is about everyone rather than one group.
    mean_names = [arm.name for arm in estimand.arms] if n_means > 1 else ["all"] * n_means
    return Uncertainty(
        part(0, [estimand.name] * n_effects),
        part(n_effects, mean_names),
        {
            model: part(n_effects + n_means + j * len(terms), terms)
            for j, model in enumerate(solution.models)
        },
        draws,
    )
