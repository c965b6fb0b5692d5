"""The questions beyond the mean, as methods of a result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from causalcombo.comparison import Comparison
from causalcombo.errors import DataError
from causalcombo.questions.distribution.conditional import conditional_quantiles
from causalcombo.questions.distribution.quantiles import quantiles, read_levels
from causalcombo.questions.distribution.result import CurveResult
from causalcombo.questions.distribution.thresholds import default_thresholds, distribution
from causalcombo.report import Core


class HasDistribution:
    """For a result with a `Comparison`."""

    _core: Core

    if TYPE_CHECKING:

        @property
        def _comparison(self) -> Comparison: ...

        def _require_outcome(self) -> None: ...

    def distribution(self, at: Any = None) -> CurveResult:
        """Give the effect on the chance that the outcome is at most each of some thresholds.

        At one threshold a named model gives its fit with that indicator as the outcome. An effect
        below zero means that the treatment raises outcomes past that threshold.

        Parameters
        ----------
        at : float or list of float, optional
            The thresholds. By default, the outcome's quantiles from 5% to 95%, 2.5% apart.

        Returns
        -------
        CurveResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension()
        >>> fit = cc.nawt("e401k ~ bs(inc, df=5) + age", data, outcome="nettfa")
        >>> fit.distribution(at=[0, 10]).params.round(2).to_dict()
        {0: -0.14, 10: -0.16}
        """
        self._require_outcome()
        self._comparison.require("distribution()")
        return distribution(self._comparison, self._core, at)

    def quantiles(
        self, q: Any = (0.1, 0.25, 0.5, 0.75, 0.9), given: str | None = None, *, data: Any = None
    ) -> CurveResult:
        """Give the differences between the treated and the untreated outcome's quantiles.

        They compare two distributions, and are the effects on particular people only if the
        treatment keeps everyone's rank. Intervals invert those of the distribution functions, so
        they hold with ties and need not be symmetric.

        Parameters
        ----------
        q : float or list of float
            The levels, between 0 and 1.
        given : str, optional
            Terms such as ``"~ age + educ"``, to compare quantiles among people who are alike in
            them. The effect is then the treatment's coefficient in a weighted quantile regression:
            for `sce`, that of Abadie, Angrist and Imbens (2002).
        data : DataFrame, optional
            The fitted frame, if `given` needs columns that the result does not hold.

        Returns
        -------
        CurveResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension()
        >>> fit = cc.nawt("e401k ~ bs(inc, df=5) + age", data, outcome="nettfa")
        >>> fit.quantiles([0.25, 0.75]).params.round().to_dict()
        {0.25: 2.0, 0.75: 19.0}
        """
        self._require_outcome()
        comparison = self._comparison
        comparison.require("quantiles()")
        if given is not None:
            return conditional_quantiles(comparison, self._core, read_levels(q), given, data)
        if data is not None:
            raise DataError("data= supplies the columns of given=, so it needs given=.")
        return quantiles(comparison, self._core, read_levels(q))


def one_grid(fits: Sequence[Any], arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    """Thresholds for all these fits, unless the caller gave them. Other outcomes keep their own."""
    if arguments.get("at") is not None or len({fit._core.outcome for fit in fits}) > 1:
        return {}
    for fit in fits:
        fit._require_outcome()
        fit._comparison.require("distribution()")
    return {"at": default_thresholds([fit._comparison for fit in fits])}
