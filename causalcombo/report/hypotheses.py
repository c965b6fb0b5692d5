"""Linear hypotheses, handed to statsmodels."""

from __future__ import annotations

import re
from copy import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inference import Inference
from causalcombo.inputs.arguments import listing, shorten, whole_names


def _placeholder(position: int) -> str:
    return f"p{position}_"


def _in_placeholders(hypotheses: Any, names: list[str]) -> Any:
    """Write our own names in, since statsmodels' parsers stumble on labels such as "18-25"."""
    if isinstance(hypotheses, list) and all(isinstance(each, str) for each in hypotheses):
        hypotheses = ", ".join(hypotheses)
    if not isinstance(hypotheses, str):
        return hypotheses
    spellings = {f"`{name}`": _placeholder(j) for j, name in enumerate(names)}
    # A label that reads as a number or a sum of numbers is a name only in backticks.
    spellings |= {n: _placeholder(j) for j, n in enumerate(names) if re.search(r"[^\d\s.+-]", n)}
    written, count = whole_names(spellings).subn(lambda found: spellings[found.group()], hypotheses)
    if not count:
        raise ValueError("it names no estimate")
    return written


class _Reader:
    """Estimates of zero with errors of one, whose t statistics give the hypotheses back."""

    use_t, df_resid = False, np.inf

    def __init__(self, count: int) -> None:
        names = [_placeholder(j) for j in range(count)]
        self.params, self.normalized_cov_params = np.zeros(count), np.eye(count)
        self.model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))

    def cov_params(self, r_matrix: Array, cov_p: None = None) -> Array:
        self.matrix = r_matrix
        return np.eye(len(r_matrix))


class _Estimates(_Reader):
    """As much of a statsmodels result as its tests read."""

    def __init__(self, inference: Inference, together: bool) -> None:
        super().__init__(len(inference.names))
        self._inference, self._together = inference, together
        self.params, self.normalized_cov_params = inference.estimates, inference.cov
        self.use_t = bool(np.isfinite(inference.each_df).any())
        self.df_resid: Any = np.inf

    def cov_params(self, r_matrix: Array, cov_p: None = None) -> Array:
        # statsmodels parses the hypotheses, asks for this, and only then reads `df_resid`.
        if self._together:
            cov, df = self._inference.together(r_matrix)
        else:
            cov = self._inference.cov_of(r_matrix)
        each = self._inference.contrast_df(r_matrix)
        for row, (column, _) in _inverted(self._inference, r_matrix).items():
            each[row] = self._inference.each_df[column]
        least = np.minimum(df if self._together and len(each) > 1 else each, 1e12)
        self.df_resid = least.item() if least.size == 1 else least
        return cov


def _inverted(inference: Inference, matrix: Array) -> dict[int, tuple[int, float]]:
    """By row, the column and the multiple of each hypothesis on one inverted estimate alone."""
    alone = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
    pairs = zip(alone.tolist(), np.abs(matrix[alone]).argmax(axis=1).tolist(), strict=True)
    return {row: (j, matrix[row, j]) for row, j in pairs if inference.inverted[j]}


def _intervals(
    plain: Any, inference: Inference, rows: dict[int, tuple[int, float]], alpha: float = 0.05
) -> Array:
    limits, own = plain.conf_int(alpha), inference.interval(alpha)
    for row, (column, multiple) in rows.items():
        limits[row] = np.sort(multiple * own[column])
    return np.asarray(limits)


def _as_inverted(plain: Any, inference: Inference, matrix: Array, values: Array) -> Any:
    """Give such hypotheses the statistic and the interval that the result itself would."""
    together = plain.effect is None
    if not (rows := _inverted(inference, matrix)) or (together and len(matrix) > 1):
        return plain
    found, statistics = copy(plain), np.array(plain.statistic, ndmin=1)
    for row, (column, multiple) in rows.items():
        null = np.full(len(inference.names), values[row] / multiple)
        statistics[row] = (np.sign(multiple) * inference.against(null)[column]) ** (1 + together)
    found.statistic = statistics if np.ndim(plain.statistic) else statistics.item()
    setattr(found, "fvalue" if found.distribution == "F" else "tvalue", found.statistic)
    shape = (found.df_denom,) if found.distribution == "chi2" else found.dist_args
    found.pvalue = np.squeeze(found.dist.sf(np.abs(statistics), *shape) * (2 - together))
    if not together:
        own = inference if found.distribution == "t" else replace(inference, df=np.inf)
        found.conf_int = partial(_intervals, plain, own, rows)
    return found


def _written(row: Array, names: list[str]) -> str:
    """A contrast as text, such as ``a - 0.5 b``. Brackets set off a name that is no plain word."""
    if np.count_nonzero(row) == 1 and row.sum() == 1:
        return names[int(row.argmax())]
    text = ""
    for j in sorted(np.flatnonzero(row), key=lambda j: row[j] < 0):
        name = f"[{names[j]}]" if re.search(r"^[\d.]|[-+ ]", names[j]) else names[j]
        text += (
            f" {'-' if row[j] < 0 else '+'} {f'{abs(row[j]):.3g} ' * int(abs(row[j]) != 1)}{name}"
        )
    return text.removeprefix(" +").strip()


def statsmodels_test(inference: Inference, name: str, hypotheses: Any, **options: Any) -> Any:
    """Run statsmodels' ``t_test`` or ``wald_test`` on these estimates."""
    from statsmodels.base.model import LikelihoodModelResults

    if not inference.names:
        raise DataError("This fit has no outcome, so it has no estimate to test.")
    estimates = _Estimates(inference, together=name == "wald_test")
    names = list(map(str, inference.names))
    try:
        written = _in_placeholders(hypotheses, names)
        plain = getattr(LikelihoodModelResults, name)(estimates, written, **options)
        values = -LikelihoodModelResults.t_test(reader := _Reader(len(names)), written).statistic
    except CausalComboError:
        raise
    except Exception as error:
        # The parser is patsy's or formulaic's, and each has errors of its own.
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        raise DataError(
            f"Cannot test {shorten(repr(hypotheses))} ({reason}). Write it as in "
            f"'`{names[0]}` = 0', with names from {listing(names)}, or as a "
            f"matrix with {len(inference.names)} columns."
        ) from None
    found = _as_inverted(plain, inference, reader.matrix, values := values.ravel())
    if name == "t_test":
        # A table shows each contrast less its null value, which is what its stars are about.
        found._nulls, found._inverted = values, _inverted(inference, reader.matrix)
        found.c_names = [_written(row, names) for row in reader.matrix]
    return found
