"""Linear hypotheses, handed to statsmodels."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from causalcombo.design.arguments import listing, shorten
from causalcombo.engine.linalg import Array
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inference import Inference


class _Estimates:
    """As much of a statsmodels result as its tests read."""

    def __init__(self, inference: Inference, together: bool) -> None:
        self._inference, self._together = inference, together
        names = list(inference.names)
        self.params, self.normalized_cov_params = inference.estimates, inference.cov
        self.model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        self.use_t = bool(np.isfinite(inference.each_df).any())
        self.df_resid: Array | float = np.inf

    def cov_params(self, r_matrix: Array, cov_p: None = None) -> Array:
        # statsmodels parses the hypotheses, asks for this, and only then reads `df_resid`.
        df = np.minimum(self._inference.contrast_df(r_matrix), 1e12)
        self.df_resid = float(df.min()) if self._together or len(df) == 1 else df
        return np.asarray(r_matrix @ self._inference.cov @ r_matrix.T)


def statsmodels_test(inference: Inference, name: str, hypotheses: Any, **options: Any) -> Any:
    """Run statsmodels' ``t_test`` or ``wald_test`` on these estimates."""
    from statsmodels.base.model import LikelihoodModelResults

    if not inference.names:
        raise DataError("This fit has no outcome, so it has no estimate to test.")
    estimates = _Estimates(inference, together=name == "wald_test")
    try:
        return getattr(LikelihoodModelResults, name)(estimates, hypotheses, **options)
    except CausalComboError:
        raise
    except Exception as error:
        # The parser is patsy's or formulaic's, and each has errors of its own.
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        raise DataError(
            f"Cannot test {shorten(repr(hypotheses))} ({reason}). Write it as in "
            f"'{inference.names[0]} = 0', with names from {listing(inference.names)}, or as a "
            f"matrix with {len(inference.names)} columns."
        ) from None
