"""A paper's balance table and balance plot, for one or several `nawt` designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.engine.counts import effective_size, per_person, tally
from causalcombo.engine.linalg import Array
from causalcombo.estimators.nawt import plots
from causalcombo.estimators.nawt.comparison import UNWEIGHTED, Covariate, compare, moments
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.inputs import (
    check_flag,
    check_integer,
)
from causalcombo.report import Caption, Table, format_number, label_texts
from causalcombo.report.formats import decimals_from_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STANDARDISERS = {
    "first": "the {} group's standard deviation",
    "second": "the {} group's standard deviation",
    "mean": "the root of the groups' mean variance",
}


def _described(covariate: Covariate, groups: tuple[Array, Array]) -> list[str]:
    """Each group's mean and standard deviation, or its count and percentage."""
    pairs = [moments(covariate, weights) for weights in groups]
    if covariate.is_dummy:
        counts = [
            tally((covariate.values == 1) & (weights > 0), covariate.counts) for weights in groups
        ]
        return [f"{n:,} ({mean:.1%})" for n, (mean, _) in zip(counts, pairs, strict=True)]
    places = decimals_from_errors([np.sqrt(max(variance for _, variance in pairs))])
    return [f"{mean:z,.{places}f} ({np.sqrt(variance):,.{places}f})" for mean, variance in pairs]


def balance_table(
    fits: NawtResult | Sequence[NawtResult] | Mapping[Any, NawtResult],
    *,
    terms: str | None = None,
    labels: Mapping[Any, str] | None = None,
    standardiser: str = "target",
    ks: bool = True,
    digits: int = 2,
    data: Any = None,
    title: str = "",
    caption: str = "",
    label: str = "",
    notes: str | Sequence[str] = (),
) -> Table:
    """Make a paper's Table 1: the groups' covariates, and their balance under each design.

    Parameters
    ----------
    fits : result of `nawt`, or a list or dict of them
        Designs for the same treatment and rows. They need no outcome. A dict's keys head them.
    terms : str, optional
        The rows, as in ``"~ age + I(age^2) + region"``. By default, the columns that the fits use.
    labels : dict, optional
        Text in place of the name of a covariate, a level or a heading.
    standardiser : {"target", "pooled"}
        Divide the differences by the unweighted standard deviation of the estimand's target group,
        or by the root of the groups' mean variance under each column's own weights, as Stata's
        ``tebalance`` does.
    ks : bool, default True
        Show Kolmogorov-Smirnov distances. Without them more designs fit on a page.
    digits : int, default 2
        Decimal places of the differences and distances.
    data : DataFrame, optional
        The fitted frame, for `terms` that an unpickled fit no longer has.
    title, caption, label, notes : str, optional
        As in `causalcombo.table`.

    Returns
    -------
    Table

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> cc.balance_table(cc.nawt("e401k ~ bs(inc, df=5) + marr", data, method="cb"), ks=False)
    ========================================================================
                                                        Unweighted  Weighted
                                Treated        Control         SMD       SMD
    ------------------------------------------------------------------------
    inc                     47.3 (25.6)    34.1 (21.5)        0.52      0.00
    marr                  2,463 (67.7%)  3,367 (59.7%)        0.17      0.00
    ------------------------------------------------------------------------
    N                             3,637          5,638
    Effective N, treated                                     3,637     3,637
    Effective N, control                                     5,638     3,935
    ========================================================================
    Mean (SD) or n (%). SMD: difference in means over the treated group's standard
      deviation before weighting.
    """
    names, digits = label_texts(labels), check_integer("digits", digits, 0)
    heading = Caption.of(title, caption, label, notes)
    found = compare(fits, "balance_table", terms, data, standardiser)
    before = found.stages[UNWEIGHTED]
    described = [_described(covariate, before) for covariate in found.covariates]
    columns: dict[tuple[str, str], list[str]] = {}
    for j, group in enumerate(found.groups):
        count = f"{tally(before[j] > 0, found.counts):,}"
        columns["", group] = [*(pair[j] for pair in described), count, "", ""]
    for stage, weights in found.stages.items():
        sizes = [f"{effective_size(w, found.counts):,.0f}" for w in weights]
        differences = (format_number(value, digits) for value in found.differences(stage))
        columns[stage, "SMD"] = [*differences, "", *sizes]
        if check_flag("ks", ks):
            distances = (format_number(value, digits) for value in found.distances(stage))
            columns[stage, "KS"] = [*distances, "", "", ""]
    footer = ["N", *(f"Effective N, {group.lower()}" for group in found.groups)]
    index = [*(c.label(names) for c in found.covariates), *(names.get(n, n) for n in footer)]
    frame = pd.DataFrame(columns, index=index).rename(columns=names)
    group = found.groups[found.standardiser == "second"].lower()
    spread = _STANDARDISERS.get(found.standardiser, "").format(group) + " before weighting"
    if found.standardiser == "pooled":
        spread = _STANDARDISERS["mean"] + " under the column's weights"
    legend = f"Mean (SD) or n (%). SMD: difference in means over {spread}."
    legend += " KS: Kolmogorov-Smirnov distance." * ks
    single = per_person(before[1], found.counts)[before[1] > 0]
    legend += " All but n use the sampling weights." * bool(np.ptp(single) > 1e-12 * single.max())
    return Table(frame, heading.after(legend), rules=[len(found.covariates)])


def balance_plot(
    fits: NawtResult | Sequence[NawtResult] | Mapping[Any, NawtResult],
    *,
    terms: str | None = None,
    labels: Mapping[Any, str] | None = None,
    standardiser: str = "target",
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the standardised differences of `balance_table`, with the worst at the top.

    Parameters
    ----------
    fits, terms, labels, standardiser, data
        As in `balance_table`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import causalcombo as cc
    >>> data, formula = cc.datasets.load_pension(), "e401k ~ bs(inc, df=5) + age + marr"
    >>> fits = {"IPW": cc.nawt(formula, data, alpha=0), "CBPS": cc.nawt(formula, data, method="cb")}
    >>> cc.balance_plot(fits, labels={"inc": "Income"}).get_yticklabels()[-1].get_text()
    'Income'
    """
    names, found = label_texts(labels), compare(fits, "balance_plot", terms, data, standardiser)
    differences = {names.get(stage, stage): found.differences(stage) for stage in found.stages}
    return plots.love(ax, pd.DataFrame(differences, [c.label(names) for c in found.covariates]))
