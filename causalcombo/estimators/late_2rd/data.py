"""The samples of two regimes, of any trend and of any target, as checked arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.inference import Sampling

#: Each regime's sign in the differences. The last two are the comparison population of ``trend=``.
SIGNS = {"regime1": 1, "regime0": -1, "trend1": -1, "trend0": 1}


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample: outcomes (`y`), treatments (`d`), both, or neither for the target population."""

    label: str
    sign: int  # its regime's, or 0 for the target
    x: Array  # design matrix, intercept first
    weights: Array  # on any scale
    y: Array | None = None  # NaN where it was not seen
    d: Array | None = None
    share: float | None = None  # given when the sample holds treated people only
    share_n: float | None = None
    # False for a share that came alone. One made-up treated row carries it through the sums.
    drawn: bool = True
    people: People = ONE_EACH

    def __len__(self) -> int:
        return len(self.x)

    @property
    def nobs(self) -> int:
        """The number of people."""
        return self.people.behind(self.x)

    @cached_property
    def seen(self) -> Array | None:
        """Marks the rows that have their outcome, if some lack it."""
        return ~lost if self.y is not None and (lost := np.isnan(self.y)).any() else None

    def count(self, rows: Array | None) -> int:
        """Count the people in the marked rows, or in all."""
        return self.nobs if rows is None else self.people.count(rows)

    def divided(self, rows: Array, people: People) -> Sample:
        """Return each row as several, which share out its `people`."""
        weights = people.together(self.people.per_person(self.weights)[rows])
        y, d = among(self.y, rows), among(self.d, rows)
        return replace(self, x=self.x[rows], weights=weights, y=y, d=d, people=people)

    @property
    def regime(self) -> str:
        """The argument that the sample came in."""
        return self.label.split(".")[0]

    @property
    def of_trend(self) -> bool:
        """Whether it is of the comparison population."""
        return self.regime.startswith("trend")

    @cached_property
    def total(self) -> float:
        """Sum of the sampling weights."""
        return float(self.weights.sum())

    @property
    def scale(self) -> float:
        """Half the share of its regime that the sample stands for."""
        return 0.5 * (1.0 if self.share is None else self.share)

    @property
    def share_variance(self) -> float:
        """Sampling variance of `share`; zero when it is taken as known."""
        if self.share is None or self.share_n is None:
            return 0.0
        return self.share * (1 - self.share) / self.share_n


@dataclass(frozen=True, eq=False)
class Data:
    """The samples of both regimes, any sample of a target, and the design of all end to end."""

    samples: tuple[Sample, ...]
    target: Sample | None
    sampling: Sampling
    #: For a treatment with more than two values, the dose from which the samples measure it.
    origin: float | None = None

    @property
    def dose(self) -> bool:
        return self.origin is not None

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the most that the treatment can be."""
        ends = [
            f(s.d) for s in self.samples if s.d is not None and self.dose for f in (np.min, np.max)
        ]
        return float(min([0.0, *ends])), float(max(ends, default=1.0))

    @property
    def estimand(self) -> str:
        return "ACR" if self.dose else "LATE"

    def __getitem__(self, label: str) -> Sample:
        return next(sample for sample in self.everything if sample.label == label)

    @property
    def outcomes(self) -> tuple[Sample, ...]:
        """The two regimes' outcome samples, regime 1 first."""
        return self.measured[:2]

    @property
    def measured(self) -> tuple[Sample, ...]:
        """The same, and then those of any trend."""
        return tuple(sample for sample in self.samples if sample.y is not None)

    @property
    def trend(self) -> tuple[Sample, ...]:
        """The comparison population's outcome samples, if there is one."""
        return self.measured[2:]

    @property
    def populations(self) -> tuple[Sample, ...]:
        """The samples that were drawn from a regime's whole population."""
        return tuple(sample for sample in self.samples if sample.share is None)

    @property
    def everything(self) -> tuple[Sample, ...]:
        """All samples, the target last."""
        return self.samples if self.target is None else (*self.samples, self.target)

    @property
    def drawn(self) -> tuple[Sample, ...]:
        """The samples whose rows the user gave. They come first, and make up `sampling`."""
        return tuple(sample for sample in self.everything if sample.drawn)

    @cached_property
    def unstratified(self) -> Sampling:
        """The sampling as the fit's own choices see it, so that strata never move an estimate."""
        return replace(self.sampling, strata=None)

    @property
    def treating(self) -> set[str]:
        """The regimes in which anyone is treated."""
        return {s.regime for s in self.samples if s.d is not None and s.d.any()}

    def rows_of(self, sample: Sample) -> slice:
        """Return where a sample stands among the rows of all."""
        start = sum(map(len, self.everything[: self.everything.index(sample)]))
        return slice(start, start + len(sample))

    def n_units(self, sample: Sample, marked: Array | None = None) -> int:
        """Count the independent units of a sample or its `marked` rows: the fewest clusters."""
        if not sample.drawn:
            return 0
        span, ways = self.rows_of(sample), self.sampling.clusters or (None,)
        rows = span if marked is None else span.start + np.flatnonzero(marked)
        return min(self.sampling.count_units(codes, rows) for codes in ways)

    def outcomes_of(self, sample: Sample) -> Sample:
        """Return the outcome sample of the same regime."""
        return next(other for other in self.measured if other.regime == sample.regime)

    def population_of(self, sample: Sample) -> Sample:
        """Return the sample that shows the population from which `sample` was drawn."""
        return sample if sample.share is None else self.outcomes_of(sample)

    def uptake_base(self, sample: Sample) -> Sample:
        """Return the sample of the same regime's population that its uptake is measured against."""
        own = (s for s in self.populations if s.regime == sample.regime and s.d is not None)
        return next(own, self.outcomes_of(sample))
