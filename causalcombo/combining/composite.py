"""The base of results that are made of fits, and that answer whatever those answer."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from causalcombo.combining.answers import QUESTIONS, Question
from causalcombo.combining.curves import Lines, lines_of, split
from causalcombo.combining.meanings import Meaning
from causalcombo.errors import CausalComboError, DataError, Unanswered, about, warn
from causalcombo.inference import Inference, romano_wolf
from causalcombo.inputs.arguments import listing
from causalcombo.questions.distribution.result import overlay
from causalcombo.questions.terms import learned_once
from causalcombo.report import Result
from causalcombo.report.plots import relabelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Details = TypeVar("Details")


def _declared(kind: type) -> dict[str, Any]:
    """The methods and properties that a class adds to those of every result."""
    names = (name for name in dir(kind) if name[0] != "_" and not hasattr(Result, name))
    return {name: getattr(kind, name) for name in names}


def _members(fit: Result[Any]) -> dict[str, Any]:
    return (fit._questions() if isinstance(fit, Composite) else {}) | _declared(type(fit))


class Composite(Result[Details]):
    """A result made of `fits`. A member that they all have is put to each, and comes back as one.

    `causalcombo.combining.answers` has the rule for each.
    """

    def _fits(self) -> Mapping[Any, Result[Any]]:
        """The fits by label."""
        raise NotImplementedError

    def _subject(self, label: Hashable) -> str:
        """What messages call one of the fits."""
        raise NotImplementedError

    def _combined(self, name: str, question: Question, arguments: dict[str, Any] | None) -> Any:
        """The fits' answers as one. A property has None for its `arguments`."""
        raise NotImplementedError

    def _offers(self, name: str, member: Any) -> bool:
        """False for a member that is sure to be refused."""
        return True

    def _questions(self) -> dict[str, Any]:
        """The members that all the fits have."""
        first, *others = map(_members, self._fits().values())
        return {name: member for name, member in first.items() if all(name in o for o in others)}

    def _singles(self) -> list[Result[Any]]:
        """The plain fits, however deep they lie."""
        return [fit for fit, _ in self._given(None)]

    def _data_of(self, data: Any) -> list[Any]:
        """Each fit's part of a question's ``data=``."""
        return [data] * len(self._fits())

    def _given(self, data: Any) -> Iterator[tuple[Any, Any]]:
        """The plain fits, each with its ``data=``."""
        for fit, own in zip(self._fits().values(), self._data_of(data), strict=True):
            yield from fit._given(own) if isinstance(fit, Composite) else [(fit, own)]

    def _meanings(self) -> list[Meaning]:
        """What each of `params` answers."""
        raise NotImplementedError

    def __dir__(self) -> list[str]:
        offered = (name for name, member in self._questions().items() if self._offers(name, member))
        return sorted({*super().__dir__(), *offered})

    def _member(self, name: str) -> Any:
        if name[:1] == "_" or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        if (member := self._questions().get(name)) is None:
            having = [self._subject(k) for k, fit in self._fits().items() if name in _members(fit)]
            if not having:
                return object.__getattribute__(self, name)
            raise Unanswered(f"Of these fits, only {listing(having)} can give {name}. Use .fits.")
        question = QUESTIONS.get(name, Question())
        if not callable(member):
            return self._combined(name, question, None)
        signature = inspect.signature(member)
        signature = signature.replace(parameters=list(signature.parameters.values())[1:])

        @wraps(member)
        def ask(*args: Any, **options: Any) -> Any:
            arguments = _by_name(signature, args, options)
            if question.settle:
                arguments |= question.settle(self._singles(), arguments)
            if question.terms is None:
                return self._combined(name, question, arguments)
            fits = ((fit._frames, own) for fit, own in self._given(arguments.get("data")))
            with learned_once(question.terms, arguments.get(question.terms), fits):
                return self._combined(name, question, arguments)

        ask.__signature__ = signature  # type: ignore[attr-defined]
        return ask

    if not TYPE_CHECKING:
        # A type checker goes by `causalcombo.combining.members`, and so rejects any other name.
        __getattr__ = _member

    def _answers(
        self,
        name: str,
        arguments: Callable[[Hashable], Mapping[str, Any] | None],
        left_out: dict[Hashable, str] | None = None,
    ) -> Iterator[tuple[Hashable, Any]]:
        """Each fit's answer. Given `left_out`, a fit without one goes there, with a warning."""
        fits, failures = self._fits(), {}
        for label, fit in fits.items():
            try:
                with about(self._subject(label)):
                    answer = getattr(fit, name)
                    if (given := arguments(label)) is not None:
                        named = {key: value for key, value in given.items() if key != "*"}
                        answer = answer(*given.get("*", ()), **named)
            except CausalComboError as error:
                failures[label] = error
            else:
                yield label, answer
        for label, failure in failures.items():
            if len(failures) == len(fits) and len(set(map(str, failures.values()))) == 1:
                raise failure
            if left_out is None or len(failures) == len(fits):
                raise type(failure)(f"For {self._subject(label)}: {failure}") from None
            left_out[label] = str(failure)
            warn(f"The group {self._subject(label)} is left out of {name}. {failure}")

    def _lines(self) -> Lines:
        """The curves among the fits, each under its label."""
        return [
            (", ".join(filter(None, [self._subject(label), inner])), curve)
            for label, fit in self._fits().items()
            for inner, curve in lines_of(fit)
        ]

    def plot(
        self,
        kind: str | None = None,
        ax: Axes | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        **options: Any,
    ) -> Axes:
        """Draw a plot on `ax`, or in a new figure, and return the axes.

        The result's own class lists the kinds and their options. Curves of one kind are drawn as
        lines (``kind="effect"``), with the options ``alpha`` and ``simultaneous``. `labels` maps
        the names of variables to the text to show.
        """
        curves = split(lines_of(self), self._inference)
        if list(curves) == [""] and kind not in self._plots:
            return curves[""].plot(kind, ax, labels=labels, **options)
        if kind in (None, "effect") and len({c._details.kind.title for c in curves.values()}) == 1:
            for name in options.keys() - {"alpha", "simultaneous"}:
                raise DataError(f"The effect plot has no option {name}, only alpha, simultaneous.")
            return relabelled(overlay(curves, self._core.outcome, ax, **options), labels)
        return super().plot(kind, ax, labels=labels, **options)

    def _plot_kind(self, kind: Any) -> str:
        theirs = {name for fit in self._singles() for name in fit._plots} - self._plots.keys()
        if isinstance(kind, str) and kind in theirs:
            together = ", or all at once with cc.balance_plot" * (kind in ("balance", "love"))
            raise DataError(f"The {kind} plot is of one fit. Draw it for each of .fits{together}.")
        return super()._plot_kind(kind)

    @property
    def adjusted_pvalues(self) -> pd.DataFrame:
        """Each effect's ``pvalue``, and its ``holm`` and ``romano_wolf`` adjustments.

        Both keep the chance of any false rejection at the level. Romano and Wolf's uses the fits'
        correlations, and so is never the larger.
        """
        self._require_outcome()
        return self._cautioned(adjusted_pvalues(self._inference))


def adjusted_pvalues(inference: Inference) -> pd.DataFrame:
    """`Composite.adjusted_pvalues` of any estimates."""
    from statsmodels.stats.multitest import multipletests

    holm = multipletests(inference.pvalues, method="holm")[1]
    columns = {"pvalue": inference.pvalues, "holm": holm, "romano_wolf": romano_wolf(inference)}
    return pd.DataFrame(columns, index=list(inference.names))


def _by_name(signature: inspect.Signature, args: Any, options: Any) -> dict[str, Any]:
    """A call's arguments by name, with any ``*args`` under ``"*"``."""
    given = dict(signature.bind(*args, **options).arguments)
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given |= given.pop(name, {})
        elif parameter.kind is parameter.VAR_POSITIONAL:
            given["*"] = given.pop(name, ())
    return given
