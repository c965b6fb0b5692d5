"""The rows that a fit dropped, by arm. If the rates differ, those who are left are selected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, Notes
from causalcombo.inference import Sampling, ScoreTest, pvalue_text
from causalcombo.inputs import Cells, Design, Sample, Scope, Source, prepare
from causalcombo.inputs.frames.columns import factorize
from causalcombo.inputs.frames.roles import GROUPS, Variable, split_clusters
from causalcombo.nuisance.attrition.reading import ROLE

_UNEQUAL = 0.01


@dataclass(frozen=True, eq=False)
class Losses:
    """Each arm's people, and how many of them were dropped.

    Attributes
    ----------
    pvalue
        For equal rates of loss in all arms.
    subject, remedy
        What is missing, and what to do about it.
    """

    lost: Sequence[int]
    sizes: Sequence[int]
    pvalue: float
    subject: str
    remedy: str

    def swapped(self) -> Losses:
        """The same with two arms exchanged."""
        return replace(self, lost=self.lost[::-1], sizes=self.sizes[::-1])

    def review(self, notes: Notes, noun: str, arms: Sequence[str], biased: str) -> None:
        """Count the losses in each of the `arms`, and warn if their rates differ."""
        *first, last = (
            f"{lost:,} of {size:,} {arm} rows ({lost / size:.1%})"
            for arm, lost, size in zip(arms, self.lost, self.sizes, strict=True)
        )
        counts = f"{', '.join(first)} and {last}"
        if self.pvalue >= _UNEQUAL:
            notes.add(f"By {noun}, {self.subject} is missing in {counts}.")
            return
        notes.warn(
            f"{self.subject[0].upper()}{self.subject[1:]} is missing at different rates in the "
            f"{noun}s ({pvalue_text(self.pvalue)}): in {counts}. Such attrition can bias "
            f"{biased}. {self.remedy}"
        )


def read_losses(
    source: Source, design: Design, arm: str, scope: Scope, *, randomised: bool
) -> Losses | None:
    """Count the rows that `design` dropped from `source`, in each value of the role `arm`.

    Only in `randomised` arms does any missing value count. Other groups differ at baseline, so
    gaps in their covariates may too, and only rows that lack the outcome count.
    """
    (fitted,) = design.samples
    if not fitted.rows.n_missing or not (randomised or "outcome" in fitted.values):
        return None
    if (everyone := _read_again(source, fitted, arm, scope)) is None:
        return None
    rows, labels = everyone.rows.kept, everyone.values[arm].astype(np.intp)
    arms = fitted.rows.expand(fitted.values[arm])[rows]
    lost = np.isnan(arms)
    arm_of_label = np.full(labels.max() + 1, np.nan)
    arm_of_label[labels[~lost]] = arms[~lost]
    arms[lost] = arm_of_label[labels[lost]]

    def read(role: str, given: Any) -> Variable:
        return Variable(given, role, fitted.frame, source.label, scope, raw=role in GROUPS)

    counted = ~np.isnan(arms)
    if source.weights is not None:
        counted &= ~lost | (_weights(read("weights", source.weights), rows) != 0)
    unseen = (lost & read("outcome", source.numeric["outcome"]).missing[rows])[counted]
    arms, lost = arms[counted], lost[counted] if randomised else unseen
    if not lost.any():
        return None
    people = everyone.rows.people.take(counted)
    ways = split_clusters(source.cluster, fitted.frame) if source.cluster is not None else {}
    marked = np.zeros_like(rows)
    marked[np.flatnonzero(rows)[counted]] = True
    clusters = tuple(_clusters(read(role, ids), marked) for role, ids in ways.items())
    sampling = Sampling(everyone.weights[counted], clusters, people=people)
    members = arms[:, None] == np.arange(arms.max() + 1)
    remedy = "Pass attrition='~ x1 + x2', with the covariates that explain it."
    subject = repr(design.names["outcome"]) + " or another value" * randomised
    if ROLE in design.encoders or not unseen.any():
        subject = f"a value that the fit needs ({fitted.rows.gaps})"
        remedy = (
            "Weights mend only missing outcomes. Leave out a covariate that was recorded after "
            "assignment; for one from before it, missing='indicator' keeps the rows."
        )
    return Losses(
        [sampling.people.count(own & lost) for own in members.T],
        [sampling.people.count(own) for own in members.T],
        ScoreTest(1.0 * lost, sampling.weights, sampling)(1.0 * members[:, 1:]),
        subject,
        remedy,
    )


def _read_again(source: Source, fitted: Sample, arm: str, scope: Scope) -> Sample | None:
    """Read the arm, as labels, on the rows that lack another value too."""
    # Whoever is lost often lacks a follow-up weight or a cluster as well.
    again = replace(
        source,
        data=source.data if isinstance(source.data, Cells) else fitted.frame,
        numeric={},
        binary={},
        factors={arm: source.roles()[arm]},
        optional=(),
        cluster=None,
        weights=None,
        strata=None,
        blocks=None,
        one_by_one=None,
    )
    try:
        return prepare([again], {}, scope=scope).samples[0]
    except DataError:
        return None


def _weights(variable: Variable, rows: Array) -> Array:
    """The weights, which on dropped rows nothing has checked, and which may be of no use there."""
    try:
        return variable.numbers(rows)
    except DataError:
        return np.ones(rows.sum())


def _clusters(ids: Variable, rows: Array) -> Array:
    """Codes for the marked rows, of which each without an id is a cluster by itself."""
    known = ~ids.missing[rows]
    codes = np.empty(len(known), dtype=np.intp)
    codes[known], found = factorize(ids.labels(rows & ~ids.missing))
    codes[~known] = len(found) + np.arange((~known).sum())
    return codes
