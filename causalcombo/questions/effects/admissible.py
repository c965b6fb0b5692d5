"""What terms and rows an answer can rest on: no outcome, no lone unit, and enough events."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array, independent_columns, whiten
from causalcombo.errors import DataError, EstimationError
from causalcombo.inference import Sampling
from causalcombo.inputs.arguments import listing, mentions
from causalcombo.questions.effects.signal import Signal

_ROLES = ("event", "competing", "outcome", "treatment", "instrument")
_WHY = "An effect can vary only with what the treatment does not affect."
_LEVERAGE = 1 - 1e-8
# No more units than there are columns can have a leverage of one; these are tried beyond those.
_MOST_TRIED = 20


def refuse_affected(
    comparison: Comparison, reads: Callable[[str], bool], x: Array, names: Sequence[str]
) -> None:
    """Refuse terms that read the outcome, the treatment or the instrument, as `reads` tells.

    A part of one of those may be read if the fit has it as a covariate, like the baseline of a
    change score. The columns `x` show an outcome that goes by another name.
    """
    sampling, roles = comparison.sampling, comparison.sampling.names
    measured = {name for frame in sampling.fingerprints.values() for name in frame.columns}
    parts = measured.difference(*sampling.compared.covariates.values())
    for role in (role for role in _ROLES if role in roles and reads(roles[role])):
        raise DataError(f"The terms read the {role}, {roles[role]!r}. {_WHY}")
    for name in filter(reads, sorted(parts)):
        role = next((r for r in _ROLES if mentions(roles.get(r, ""), name)), "outcome")
        raise DataError(
            f"The terms read the {role}, through {name!r}. {_WHY} If {name!r} was measured "
            f"before the treatment, compute the {role} as a column of its own."
        )
    refuse_following(x, names, comparison.outcome)


def refuse_following(x: Array, names: Sequence[str], outcome: Array) -> None:
    """Refuse a column of `x` that is the outcome under another name."""
    for name in compress(names, _follow(x, outcome)):
        raise DataError(
            f"The terms read the outcome: {name!r} rises or falls with it in every row. {_WHY}"
        )


def refuse_unfollowed(comparison: Comparison, variables: Sequence[str]) -> None:
    """Refuse a variable, such as a date of entry, that ends follow-up before the horizon."""
    columns = () if comparison.follow_up is None else comparison.follow_up.passed_over
    for name in (name for name in variables if any(mentions(own, name) for own in columns)):
        raise DataError(
            f"At some values of {name!r} nobody is followed to the horizon, so effects cannot be "
            "compared across it. Name terms without it, or fit an earlier horizon=."
        )


def _follow(x: Array, outcome: Array) -> list[bool]:
    """Mark the columns that are monotone functions of the outcome, such as its logarithm."""
    rows = np.argsort(outcome)[: np.count_nonzero(~np.isnan(outcome))]
    tied, found = np.diff(outcome[rows]) == 0, []
    for column in x.T:
        steps = np.diff(column[rows])
        monotone = (steps >= 0).all() or (steps <= 0).all()
        # A few rows of one level can have the largest outcomes by chance.
        common = monotone and np.count_nonzero(column[rows] != np.median(column[rows])) >= 10
        found.append(bool(common and not steps[tied].any()))
    return found


def observed(comparison: Comparison, signal: Signal) -> list[Array]:
    """The comparison's rows that have an outcome in each arm, for the arms that have any."""
    seen, places = (
        ~np.isnan(comparison.outcome),
        np.arange(len(comparison.sampling))[signal.origins],
    )
    arms = (np.unique(places[rows]) for rows in signal.arms())
    return [rows[seen[rows]] for rows in arms if seen[rows].any()]


def refuse_lone_units(
    x: Array, names: Sequence[str], sampling: Sampling, arms: Sequence[Array]
) -> float:
    """Refuse terms that mark out no row of an arm, or one independent unit of it.

    A fit passes through such a unit, which leaves no residual to show its noise. Gives the most
    that one unit holds of any combination of the terms: its leverage.
    """
    where = " of one of the two groups that are compared" * (len(arms) > 1)
    most = 0.0
    for rows in arms:
        if not (varies := independent_columns(x[rows])).all():
            raise EstimationError(
                f"{listing(compress(names, ~varies))} is constant, or follows from the other "
                f"terms, in the rows{where or ' that have an outcome'}, so the data do not show "
                "how the effect varies with it. Use fewer terms, or merge rare levels."
            )
        z = whiten(x[rows])[0] / np.sqrt(len(rows))
        for way, clusters in enumerate(sampling.clusters or [None]):
            units = rows if clusters is None else clusters[rows]
            people = sampling.people_by_unit(clusters)
            bounds = np.bincount(units, np.einsum("ij,ij->i", z, z))
            for unit in np.argsort(-bounds)[: _MOST_TRIED + x.shape[1]].tolist():
                if bounds[unit] <= most:
                    break
                own = np.linalg.norm(z[units == unit], 2) ** 2
                most = max(most, float(own / people.in_row(unit)))
                if most > _LEVERAGE:
                    kind = "row" if clusters is None else "cluster"
                    raise DataError(
                        f"The terms mark out one {kind}{where}, {sampling.unit_name(way, unit)}, "
                        f"and an error needs many {kind}s. Use fewer terms, or merge rare levels."
                    )
    return most


def events(comparison: Comparison, arms: Sequence[Array], x: Array | None = None) -> float:
    """How many events the mean effect rests on, or the least for any coefficient on `x`.

    An event is a row without the value that most outcomes have; infinite if there is none such.
    They are counted as the estimate's variance over what one more event would add to it, in the
    arm where that is most.
    """
    outcome, people = comparison.outcome, comparison.sampling.people
    seen = ~np.isnan(outcome)
    unusual = seen & (outcome != np.quantile(outcome[seen], 0.5, method="lower"))
    if 2 * people.count(unusual) > people.count(seen):
        return np.inf
    variances, steps = [], []
    for rows in arms:
        sizes = people.take(rows).each(len(rows))
        own = np.ones((len(rows), 1)) if x is None else x[rows]
        z, whitening = whiten(own, sizes)
        squares = (z @ whitening.to_original.T / np.sum(sizes)) ** 2
        variances.append((sizes * unusual[rows]) @ squares)
        steps.append(sizes @ squares**2 / (sizes @ squares))
    return float((np.sum(variances, axis=0) / np.max(steps, axis=0)).min())
