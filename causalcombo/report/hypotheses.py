"""Linear hypotheses, handed to statsmodels."""

from __future__ import annotations

import re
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


class _Estimates:
    """As much of a statsmodels result as its tests read."""

    def __init__(self, inference: Inference, together: bool) -> None:
        self._inference, self._together = inference, together
        names = [_placeholder(j) for j in range(len(inference.names))]
        self.params, self.normalized_cov_params = inference.estimates, inference.cov
        self.model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        self.use_t = bool(np.isfinite(inference.each_df).any())
        self.df_resid: Array | float = np.inf

    def cov_params(self, r_matrix: Array, cov_p: None = None) -> Array:
        # statsmodels parses the hypotheses, asks for this, and only then reads `df_resid`.
        if self._together:
            cov, least = self._inference.together(r_matrix)
            self.df_resid = min(least, 1e12)
            return cov
        df = np.minimum(self._inference.contrast_df(r_matrix), 1e12)
        self.df_resid = float(df[0]) if len(df) == 1 else df
        return np.asarray(r_matrix @ self._inference.cov @ r_matrix.T)


def statsmodels_test(inference: Inference, name: str, hypotheses: Any, **options: Any) -> Any:
    """Run statsmodels' ``t_test`` or ``wald_test`` on these estimates."""
    from statsmodels.base.model import LikelihoodModelResults

    if not inference.names:
        raise DataError("This fit has no outcome, so it has no estimate to test.")
    estimates = _Estimates(inference, together=name == "wald_test")
    names = list(map(str, inference.names))
    try:
        written = _in_placeholders(hypotheses, names)
        return getattr(LikelihoodModelResults, name)(estimates, written, **options)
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
