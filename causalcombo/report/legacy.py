"""The result base of the estimators that do not use the spine yet."""

from __future__ import annotations

from typing import Any

from causalcombo.inference import Inference
from causalcombo.report.result import Core, Result


class LegacyResult(Result[None]):
    _outcome: str

    def __init__(
        self, inference: Any, *, nobs: int, cov_type: str, outcome: str, **private: Any
    ) -> None:
        plain = Inference(inference.names, inference.estimates, inference.cov, inference.df)
        super().__init__(Core(plain, nobs, cov_type, outcome, ""), None)
        fields = {"old": inference, "outcome": outcome} | private
        self.__dict__.update({f"_{name}": value for name, value in fields.items()})

    @property
    def _inference(self) -> Any:
        return self.__dict__["_old"]

    @property
    def df_resid(self) -> float:
        return float(self._core.inference.each_df[0])

    @property
    def influence(self) -> None:
        return None
