"""The questions about a time to an event, as methods of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from causalcombo.comparison import Comparison
from causalcombo.questions.survival.curves import SurvivalResult, survival
from causalcombo.questions.survival.restricted import RestrictedMeanResult, restricted_mean
from causalcombo.report import Core


class HasSurvival:
    """For a result whose outcome may be ``Surv(time, event)``."""

    _core: Core

    if TYPE_CHECKING:

        @property
        def _comparison(self) -> Comparison: ...

    def _timed(self, question: str) -> Comparison:
        self._comparison.require(question)
        return self._comparison

    def survival(self, at: Any = None) -> SurvivalResult:
        """Give the effect on the chance of being free of the event, and both groups' curves.

        At the horizon the effect is minus the difference in risk. For `sce` the curves are the
        compliers', by the estimator of its `means`. With ``competing=`` a curve is one less the
        cumulative incidence, so it includes those who have had the competing event.

        Parameters
        ----------
        at : float or list of float, optional
            Times up to the horizon. By default each tenth of it, or each whole time if there are
            no others and the horizon is at most 20.

        Returns
        -------
        SurvivalResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_noncompliance().eval("days = exp(y)").eval("died = x1 < 1")
        >>> fit = cc.sce("Surv(days, died) ~ [d ~ z]", data, horizon=4, cov_type="HC3")
        >>> treated, control = fit.means
        >>> bool(abs(fit.survival(at=[2, 4]).params[4] - (control - treated)) < 1e-10)
        True
        """
        return survival(self._timed("survival()"), self._core, at)

    def restricted_mean(self) -> RestrictedMeanResult:
        """Give the time free of the event that the treatment gains, up to the horizon.

        It is the area between the two survival curves, and needs no proportional hazards. With
        ``competing=`` each mean is the horizon less the time lost to the event itself.

        Returns
        -------
        RestrictedMeanResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_noncompliance().eval("days = exp(y)").eval("died = x1 < 1")
        >>> fit = cc.sce("Surv(days, died) ~ [d ~ z]", data, horizon=4, cov_type="HC3")
        >>> bool(fit.restricted_mean().means.max() < 4)
        True
        """
        return restricted_mean(self._timed("restricted_mean()"), self._core)
