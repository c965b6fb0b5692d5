"""What a direct effect of assignment would do to the finding (Conley, Hansen and Rossi 2012)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.estimators.sce import plots
from causalcombo.estimators.sce.uptake import Uptake
from causalcombo.inference import Inference, Pooled, critical_value, ratio
from causalcombo.inputs.arguments import finite_numbers
from causalcombo.report import Table, Tabled, format_number
from causalcombo.report.formats import format_level
from causalcombo.report.plots import relabelled
from causalcombo.report.remarks import cautions_among, of_imputations

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class SceSensitivity(Tabled):
    """The instrumental estimate under direct effects of assignment, from `SceResult.sensitivity`.

    It prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    breakdown : float
        The direct effect nearest to zero at which the interval holds zero. It is 0 if the
        interval holds zero already.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance(), cov_type="HC0")
    >>> list(fit.sensitivity().table.columns)
    ['estimate', 'se', 'lower', 'upper']
    """

    breakdown: float
    _rows: pd.DataFrame
    _outcome: str
    _alpha: float
    _notes: tuple[str, ...]
    _uptake: Uptake
    _adjusted: bool
    _inverts: bool
    _direct: Array | None

    @staticmethod
    def _pooled(sets: Sequence[SceSensitivity]) -> SceSensitivity:
        """Rubin's rules for the effects of assignment on the outcome and on uptake."""
        first, parts = sets[0], []
        for each in sets:
            effects, unit = each._uptake.effects, np.diag([each._uptake.scale, 1.0] * 2)
            parts.append(effects.transform(effects.names, unit @ effects.estimates, unit))
        pooled, top = Pooled.of(parts), 0 if first._adjusted else 2
        slopes = ratio(pooled.estimates, np.eye(4)[[top]], np.eye(4)[top + 1])[1]
        effects = replace(pooled, df=pooled.contrast_df(slopes)[0])
        uptake = replace(first._uptake, effects=effects, scale=1.0)
        cautions = of_imputations([cautions_among(each._notes) for each in sets])
        given = first._adjusted, first._inverts, first._direct, first._alpha, first._outcome
        return under_direct_effects(uptake, *given, cautions)

    @property
    def table(self) -> pd.DataFrame:
        """The ``estimate``, ``se``, ``lower`` and ``upper`` limit for each direct effect."""
        return self._rows.copy()

    def _table(self) -> Table:
        title = f"The effect on {self._outcome} if assignment also acts on it directly"
        rows = self._rows.rename(index="{:g}".format)
        return Table(rows, title=title, notes=self._notes, same_scale=True)

    def plot(self, ax: Axes | None = None, *, labels: Any = None) -> Axes:
        """Draw the interval against the direct effect, and return the axes."""
        ax = plots.sensitivity(ax, self._rows, self.breakdown, self._outcome, self._alpha)
        return relabelled(ax, labels)


def under_direct_effects(
    uptake: Uptake,
    adjusted: bool,
    inverts: bool,
    direct: Any,
    alpha: float,
    outcome: str,
    remarks: Sequence[str],
) -> SceSensitivity:
    """The table of TSLS if it is `adjusted` for the covariates, and else of the Wald ratio.

    If the fit `inverts` Anderson and Rubin's test for its interval, so does each row.
    """
    from scipy.optimize import brentq

    (top, noise), method = (
        uptake.intention_to_treat(adjusted=adjusted),
        "TSLS" if adjusted else "iv",
    )
    quantile = float(critical_value(alpha, uptake.effects.each_df[0]))

    def under(gamma: float) -> Inference:
        effect, se = uptake.ratio(adjusted=adjusted, direct=gamma)
        found = Inference(["effect"], effect, np.diag(se**2), uptake.effects.each_df[0])
        return uptake.inverted(found, adjusted=adjusted, direct=gamma) if inverts else found

    def margin(share: float) -> float:
        return float(abs(under(share * top).statistics[0]) - quantile)

    share = brentq(margin, 0.0, 1.0, xtol=1e-14) if margin(0.0) > 0 else 0.0
    if direct is None:
        gammas = _round_steps(np.copysign(max(abs(top), noise), top))
    else:
        gammas = _read_effects(direct)
    rows = pd.concat([under(gamma).frame(alpha) for gamma in gammas])
    rows = rows[["estimate", "se", "lower", "upper"]].set_axis(
        pd.Index(gammas, name="direct effect")
    )
    level = f"{format_level(alpha)} interval of {method}"
    finding = (
        f"The {level} reaches zero at a direct effect of {format_number(share * top)}, which "
        f"is {share:.0%} of the intention-to-treat effect."
        if share
        else f"The {level} holds zero even with no direct effect."
    )
    meaning = (
        "A direct effect is the mean effect of being assigned on everyone, other than through the "
        "treatment. The synthetic estimate measures every bias from its anchor, and is no safer."
    )
    notes, stated = (finding, meaning, *cautions_among(remarks)), None if direct is None else gammas
    return SceSensitivity(
        share * top + 0.0, rows, outcome, alpha, notes, uptake, adjusted, inverts, stated
    )


def _round_steps(reach: float) -> Array:
    """About ten round values, from a little on the other side of zero to `reach`."""
    power = 10.0 ** np.floor(np.log10(abs(reach) / 8))
    step = next(m * power for m in (1, 2, 2.5, 5, 10) if 8 * m * power >= abs(reach))
    return np.sort(np.sign(reach) * step * np.arange(-2, np.ceil(abs(reach) / step) + 1)) + 0.0


def _read_effects(direct: Any) -> Array:
    if (gammas := finite_numbers(direct)) is None:
        raise DataError(
            "direct takes a finite number or a list of them, in the outcome's units, not "
            f"{direct!r:.60}."
        )
    return gammas
