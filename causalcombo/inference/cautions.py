"""When a standard error cannot be trusted: one rule for every estimator."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference.estimate import Estimate
from causalcombo.inference.freedom import compared_units, effective_units
from causalcombo.inference.sampling import Sampling
from causalcombo.inputs.arguments import listing

#: The effective number of clusters or rows that each kind of error needs.
FEWEST_UNITS = {"HC0": 30, "bootstrap": 30, "HC3": 4}
# The plain sandwich is too small by about the number of coefficients for each unit.
_MOST_COEFFICIENTS = 0.1
_MOST_FOR_TWO = 0.85


def review(
    estimate: Estimate, sampling: Sampling, cov_type: str, headline: list[Array]
) -> list[str]:
    """The cautions; `headline` holds each unit's part in its error, for each way of clustering."""
    cautions = _lonely_strata(sampling) if sampling.stated is None else []
    ways = range(len(sampling.clusters) or 1)
    for check in (
        lambda way: few_units(sampling, way, cov_type),
        lambda way: _many_coefficients(estimate, sampling, way) if cov_type == "HC0" else None,
        lambda way: _dominant_units(sampling, way, headline[way]) if headline else None,
    ):
        # Each of these explains the next, so the first that is found is enough.
        if found := next(filter(None, map(check, ways)), None):
            return [*cautions, found]
    return cautions


def few_units(sampling: Sampling, way: int, cov_type: str) -> str | None:
    """A caution if the rows, or either of the groups that they compare, have too few units."""
    clusters, weights = sampling.clusterings[way][1], sampling.weights
    rows, where = np.ones(len(weights), dtype=bool), ""
    effective, sizes = compared_units(sampling, way)
    if round(effective) >= FEWEST_UNITS[cov_type]:
        return None
    if effective < 0.75 * (overall := effective_units(sampling, way)):
        rows, overall = np.asarray(sampling.groups == sizes.argmin()), sizes.min()
        where = f" in {sampling.group_names[int(sizes.argmin())]}"
    units = np.arange(len(weights)) if clusters is None else clusters
    mass = np.bincount(units[rows], sampling.independent.per_person(weights)[rows])
    count, kind = sampling.count_units(clusters, rows), "row" if clusters is None else "cluster"
    of = "" if clusters is None else f" of {sampling.names.get(('cluster', 'cluster2')[way])!r}"
    finding = f"There are few {kind}s{of}{where}: {count:,}"
    uneven = overall < 0.8 * count
    if uneven:
        heaviest = sampling.unit_name(way, int(mass.argmax()))
        finding = (
            f"The {count:,} {kind}s{of}{where} count as only {overall:.1f}, because {kind} "
            f"{heaviest} has {mass.max() / weights[rows].sum():.0%} of the "
            + ("sampling weight" if "weights" in sampling.names else "rows")
        )
    enough = round(effective) >= FEWEST_UNITS["HC3"]
    remedies = ["Use cov_type='HC3'."] if cov_type != "HC3" and enough else []
    # A panel that is clustered by its units has no finer level.
    finest = "unit" in sampling.names and sampling.n_units(clusters) == len(weights)
    if uneven and clusters is None:
        remedies.append("Check the largest weights, and cap them if they are not meant.")
    elif not remedies and clusters is not None and not finest:
        remedies.append("Cluster at a finer level, if rows are independent there.")
    verdict = f"The {cov_type} interval may be too short" if enough else "No interval is reliable"
    if cov_type != "HC3" and not enough:
        verdict += ", though cov_type='HC3' is the safest"
    return " ".join([f"{finding}. {verdict}.", *remedies])


def _many_coefficients(estimate: Estimate, sampling: Sampling, way: int) -> str | None:
    if estimate.covariates is None:
        return None
    x, clusters = estimate.covariates(), sampling.clusterings[way][1]
    count, units, kind = x.shape[1] - 1, sampling.nobs, "rows"
    if clusters is not None:
        units, kind = sampling.n_clusters[way], "clusters"
        if count <= _MOST_COEFFICIENTS * units or sampling.groups is None:
            return None
        # Only what is constant within clusters uses them up, and only if the groups are too.
        head = np.zeros(sampling.n_units(clusters), dtype=np.intp)
        head[clusters] = np.arange(len(clusters))
        if (sampling.groups != sampling.groups[head[clusters]]).any():
            return None
        count = sum(np.array_equal(column, column[head[clusters]]) for column in x.T[1:])
    if count <= _MOST_COEFFICIENTS * units:
        return None
    return (
        f"There are {count:,} coefficients for {units:,} {kind}, so residuals understate the noise "
        "and the HC0 interval is too short. Use cov_type='HC3'."
    )


def _dominant_units(sampling: Sampling, way: int, values: Array) -> str | None:
    largest, people = np.abs(values).max(), sampling.people_by_unit(sampling.clusterings[way][1])
    if people.behind(values) < FEWEST_UNITS["HC0"] or not largest > 0:
        return None
    squares = (values / largest) ** 2
    single = people.per_person(squares)
    top = np.argpartition(single, -min(len(single), 2))[:-3:-1]
    top = top[[0, 0]] if people.in_row(top[0]) > 1 else top
    shares = single[top].cumsum() / squares.sum()
    if shares[1] < _MOST_FOR_TWO:
        return None
    count = 1 if shares[0] >= _MOST_FOR_TWO else 2
    names = " and ".join(sampling.unit_name(way, int(unit)) for unit in top[:count])
    kind = "cluster" if sampling.clusters else "row"
    subject = f"One {kind}, {names}, carries" if count == 1 else f"Two {kind}s, {names}, carry"
    if count == 2 and top[0] == top[1]:
        subject = f"Two people, of cell {sampling.unit_name(way, int(top[0]))}, carry"
    return (
        f"{subject} {shares[count - 1]:.0%} of the variance, so the estimate and its interval are "
        "fragile. Look for an outlier in the outcome, a covariate or the weights there; "
        "fit.influence has every row's part."
    )


def _lonely_strata(sampling: Sampling) -> list[str]:
    if sampling.strata is None or not len(lonely := np.flatnonzero(sampling.design_sizes == 1)):
        return []
    known = sampling.labels["strata"]
    ids = listing(map(repr, known[lonely[lonely < len(known)]].tolist()))
    return [
        f"{len(lonely):,} of the strata of {sampling.names['strata']!r} ({ids}) "
        f"{'has' if len(lonely) == 1 else 'have'} just one "
        f"{'cluster' if sampling.clusters else 'row'}. Each has no variance of its own, and is "
        "measured from the grand mean. To avoid that, merge it with a like stratum."
    ]
