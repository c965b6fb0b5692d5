"""What a propensity model is given: the two groups, and how their scores are to be fitted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.nuisance.propensity.estimands import Estimand
from causalcombo.nuisance.propensity.functions import Balancing, Power, Weighting
from causalcombo.nuisance.propensity.learned import Learned
from causalcombo.nuisance.propensity.terms import LogOdds


@dataclass(frozen=True)
class Start:
    """The navigated logit from which ``"auto"`` weights start, and toward which they are shrunk.

    It has each model's alpha and index, and the plain `logit`'s index. Its `scheme` has a penalty
    only if there was no solution without one. So many people of each group were `separated` then.
    """

    scheme: Scheme
    alphas: Mapping[str, float]
    indices: Mapping[str, Array]
    logit: Array
    separated: Sequence[int]
    #: Each model's index on other rows.
    at: Mapping[str, LogOdds]

    def take(self, rows: Array) -> Start:
        indices = {name: index[rows] for name, index in self.indices.items()}
        return replace(self, indices=indices, logit=self.logit[rows])


@dataclass(frozen=True)
class Groups:
    """Rows in the groups ``t == 1`` and ``t == 0``. `x` has an intercept first, and full rank.

    A row's weight is that of its `people`. `x_balance` has GMM's further terms, and
    `scores` stand in place of a fit. A `learned` index is one more term to balance. It and the
    `start` are held fixed. Features that whole `clusters` share get a stronger ridge, and
    all do if the groups were `randomised`.
    """

    x: Array
    t: Array
    weights: Array
    people: People = ONE_EACH
    x_balance: Array | None = None
    scores: Array | None = None
    learned: Learned | None = field(default=None, kw_only=True)
    start: Start | None = field(default=None, kw_only=True)
    clusters: Array | None = field(default=None, kw_only=True)
    randomised: bool = field(default=False, kw_only=True)

    def bare(self) -> Groups:
        """The same without whatever a subclass adds, such as an outcome."""
        return Groups(**{own.name: getattr(self, own.name) for own in fields(Groups)})

    def inputs(self, scheme: Scheme) -> Iterator[Any]:
        """All that a fit of the `scheme` reads, for `reused`."""
        yield repr([getattr(scheme, own.name) for own in fields(Scheme)])
        for value in vars(self.bare()).values():
            if isinstance(value, Start):
                yield from value.indices.values()
            else:
                yield value.values if isinstance(value, Learned) else value

    def offset(self, model: str) -> Array | float:
        """What a model's index is before it is fitted."""
        return 0.0 if self.start is None else self.start.indices[model]

    def reweighted(self, weights: Array, columns: Array) -> Self:
        """The rows that have weight, with some `columns` of x."""
        rows = weights > 0
        return replace(
            self,
            x=self.x[rows][:, columns],
            t=self.t[rows],
            weights=weights[rows],
            people=self.people.take(rows),
            x_balance=among(self.x_balance, rows),
            scores=among(self.scores, rows),
            learned=self.learned and self.learned[rows],
            clusters=among(self.clusters, rows),
            start=self.start and self.start.take(rows),
        )


@dataclass(frozen=True)
class Method:
    """A way to fit the propensity: its name in a summary, and the ATT's function given alpha.

    `penalty` is its usual ridge. A `learned` one needs the `learned_index` of its groups.
    """

    label: str
    weighting: Callable[[float], Weighting]
    uses_alpha: bool = False
    gmm: bool = False
    kernel: bool = False
    penalty: float | None = None
    learned: bool = False


def _balancing(alpha: float) -> Weighting:
    return Balancing()


METHODS = {
    "score": Method("NAWT", Power, uses_alpha=True),
    "cb": Method("CBPS", _balancing),
    "both": Method("GMM", Power, uses_alpha=True, gmm=True),
    "kernel": Method("kernel balance", _balancing, kernel=True, penalty=1.0),
    "auto": Method("balanced NAWT", _balancing, kernel=True, penalty=10.0, learned=True),
}


@dataclass(frozen=True)
class Scheme:
    """How to fit. `alpha` is None for "auto", and `updated` asks for continuously updated GMM.

    With `outside_scores` nothing is fitted: the `Groups` bring their scores. With `patience`,
    a climb that has taken so many steps is given up.
    """

    estimand: Estimand
    method: Method
    alpha: float | None = None
    updated: bool = False
    penalty: float | None = None
    outside_scores: bool = False
    patience: int | None = None

    @property
    def uses_alpha(self) -> bool:
        return self.method.uses_alpha and self.estimand.name != "ATO" and not self.outside_scores

    @property
    def chooses_alpha(self) -> bool:
        return self.alpha is None and self.uses_alpha

    def weighting(self, model: str, alpha: float) -> Weighting:
        return self.estimand.models[model](self.method.weighting(alpha))

    def label(self, alphas: Mapping[str, float]) -> str:
        """The name of the fit whose models have these `alphas`."""
        if self.outside_scores:
            return "given scores"
        ridge = "" if self.penalty == self.method.penalty else f", penalty = {self.penalty:g}"
        return self._unpenalised_label(alphas) + ridge

    def _unpenalised_label(self, alphas: Mapping[str, float]) -> str:
        name, values = self.method.label, set(alphas.values())
        if self.method.gmm:
            name = f"{'CUE' if self.updated else 'two-step'} {name}"
        elif self.method.weighting is Power and (values == {0} or not self.uses_alpha):
            return "IPW" if self.uses_alpha else "overlap weights"
        if not self.uses_alpha:
            return name
        each = ", ".join(f"{alpha:g} ({model})" for model, alpha in alphas.items())
        return f"{name}, alpha = {each if len(values) > 1 else format(values.pop(), 'g')}"
