"""`combine`, the synthetic estimator for any set of estimates of one quantity."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.combining.joint_result import JointResult
from causalcombo.combining.result import Combination, CombineResult
from causalcombo.combining.synthesis import BIAS_RULES, INTERVALS, read_max_risk, synthesize
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Inference
from causalcombo.inputs import choose
from causalcombo.report import Core

# On the scale of correlations. It lets through a matrix that was stored in single precision.
_ROUNDING = 1e-6


def combine(
    estimates: Any,
    cov: Any = None,
    *,
    anchor: Any,
    bias: str = "raw",
    interval: str = "auto",
    max_risk: float | None = None,
) -> CombineResult:
    """Average estimates of one quantity so as to minimise estimated mean squared error.

    This is the last step of `sce`, for estimates from anywhere: a small experiment beside a large
    observational study, say, or instrumental variables beside least squares.

    Parameters
    ----------
    estimates : JointResult, dict, Series or sequence of float
        The candidate estimates. A joint result brings its own covariance, and an `sce` fit in it
        enters by its anchor. A sequence gets the names ``"0"``, ``"1"``, ...
    cov : DataFrame or array, optional
        Their joint sampling covariance. A DataFrame is matched to named estimates by its labels.
    anchor : str or int
        The name, or else the position, of the estimate that is presumed unbiased.
    bias : {"raw", "shrunk"}
        A candidate's bias is its distance from the anchor, or that distance shrunk toward zero.
    interval : {"auto", "widened"}
        ``"auto"`` uses the plug-in mean squared error for ``bias="raw"``, or the anchor's standard
        error when there are just two estimates. ``"widened"``, always used for ``bias="shrunk"``,
        adds the squared distance between the result and the anchor to the anchor's variance. It
        is a little longer and covers more reliably, above all with few estimates. It is always
        used for a joint result.
    max_risk : float, optional
        Limits the move from the anchor, so that whatever the biases are, the mean squared error
        stays within this multiple of the anchor's, such as 1.05. The interval is then widened.

    Returns
    -------
    CombineResult

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.combine({"trial": 1.0, "survey": 2.0}, [[1.0, 0.0], [0.0, 0.25]], anchor="trial")
    >>> round(fit.effect, 3), fit.se
    (1.444, 1.0)
    """
    bias, interval = choose("bias", bias, BIAS_RULES), choose("interval", interval, INTERVALS)
    if bias == "split":
        raise DataError(
            "bias='split' needs the data, to estimate each candidate on half samples. Use 'raw' or "
            "'shrunk' here, or pass your estimators to sce as candidates."
        )
    given = _given(estimates, cov)
    candidates = given.inference
    names, values, matrix = list(candidates.names), candidates.estimates, candidates.cov
    if isinstance(estimates, JointResult) and interval == "auto":
        # Two or three fits differ in too few directions for the plug-in interval to cover.
        interval = "widened"
    if isinstance(anchor, Integral) and str(anchor) not in names and 0 <= int(anchor) < len(names):
        anchor = names[int(anchor)]
    anchor = str(anchor) if str(anchor) in names else choose("anchor", anchor, names)
    position = names.index(anchor)
    matrix = _check_covariance(matrix, names, position)
    synthesis = synthesize(
        values, matrix, position, bias, interval, max_risk=read_max_risk(max_risk)
    )
    combination = Combination(replace(candidates, cov=matrix), synthesis, anchor, bias)
    core = replace(given, inference=combination.inference("effect"), method=combination.method)
    return CombineResult(core, combination)


def _given(estimates: Any, cov: Any) -> Core:
    """The estimates with their covariance, and what else is known of them."""
    if not isinstance(estimates, JointResult):
        if cov is None:
            raise DataError("combine needs cov, or a result of joint in place of the estimates.")
        return Core(Inference(*_read(estimates, cov)), None, "given", "estimate", "")
    if cov is not None:
        raise DataError("A joint result has its own covariance. Leave cov out.")
    core = estimates._anchored("combined")
    anchors = core.inference
    if np.any(anchors.logged):
        raise DataError("combine averages differences, not ratios. Join the fits themselves.")
    candidates = replace(anchors, names=list(map(str, anchors.names)), linear=None)
    return replace(core, inference=candidates)


def _numbers(given: Any, argument: str) -> Array:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{argument} must hold numbers only: {error}.") from None


def _read(estimates: Any, cov: Any) -> tuple[list[str], Array, Array]:
    """The names, the estimates, and the covariance in their order."""
    named = isinstance(estimates, Mapping | pd.Series)
    values = _numbers([v for _, v in estimates.items()] if named else estimates, "estimates")
    if values.ndim != 1 or not len(values):
        raise DataError("estimates must be a dict, a Series or a list of at least one number.")
    labels = [key for key, _ in estimates.items()] if named else range(len(values))
    size, matrix = len(values), _numbers(cov, "cov")
    if not named and isinstance(cov, pd.DataFrame) and cov.shape == (size, size):
        labels = list(cov.columns)
    names = [str(label) for label in labels]
    for name, value in zip(names, values, strict=True):
        if names.count(name) > 1:
            raise DataError(f"The name {name!r} occurs more than once in estimates.")
        if not np.isfinite(value):
            raise DataError(f"The estimate {name!r} is {value}. Leave it out.")
    if matrix.shape != (size, size):
        raise DataError(
            f"cov must be the {size} by {size} covariance matrix of the estimates, but has shape "
            f"{matrix.shape}. For independent estimates use numpy.diag(se**2)."
        )
    if isinstance(cov, pd.DataFrame):
        matrix = matrix[np.ix_(_positions(cov.index, names), _positions(cov.columns, names))]
    return names, values, matrix


def _positions(axis: pd.Index, names: list[str]) -> list[int]:
    """Where each name is along an axis; an axis with no labels of its own is taken in order."""
    labels = [str(label) for label in axis]
    absent = [name for name in names if name not in labels]
    if not absent:
        return [labels.index(name) for name in names]
    if axis.equals(pd.RangeIndex(len(names))):
        return list(range(len(names)))
    raise DataError(f"cov has no row and column for {absent[0]!r}; its labels are {labels}.")


def _check_covariance(matrix: Array, names: list[str], anchor: int) -> Array:
    """The matrix made exactly symmetric, if it is a covariance up to rounding."""
    if not np.isfinite(matrix).all():
        raise DataError(f"cov must be finite, but {(~np.isfinite(matrix)).sum()} entries are not.")
    for position, variance in enumerate(np.diag(matrix)):
        if variance < 0 or (variance == 0 and position == anchor):
            raise DataError(
                f"The variance of {names[position]!r} is {variance:g} in cov, and must be positive."
            )
    sd = np.sqrt(np.diag(matrix))
    sd[sd == 0] = sd[anchor]
    correlation = matrix / sd / sd[:, None]
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise DataError("cov is not symmetric. Fill in both of its triangles.")
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise DataError(
            "cov is not positive semi-definite, so no estimates can have it as their covariance. "
            "Check that it holds variances and covariances, unrounded and from one joint estimate."
        )
    return (matrix + matrix.T) / 2
