"""A question put to each level of a treatment, and each level's answer less the reference's."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from causalcombo.combining import Composite
from causalcombo.combining.answers import Question
from causalcombo.combining.curves import Lines, split
from causalcombo.combining.joint import outside_errors, stack_of
from causalcombo.combining.meanings import Meaning, meanings
from causalcombo.combining.members import Members
from causalcombo.comparison.abilities import Trait, objections
from causalcombo.engine.linalg import Array
from causalcombo.errors import Unanswered
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.inference import Inference, Sampling, Test, differences, wald
from causalcombo.questions.distribution.result import CurveResult
from causalcombo.questions.effects.projection import no_slopes
from causalcombo.report import Result, Summary, inference_table
from causalcombo.report.remarks import attributed, cautions_among

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False)
class Parts:
    """A result for each level of the `treatment`, with the reference last."""

    fits: Mapping[Hashable, Any]
    treatment: str


Details = TypeVar("Details", bound=Parts)


class ByLevel(Composite[Details]):
    """Contrasts of levels, whose own results each describe everyone under one level."""

    def _fits(self) -> Mapping[Any, Result[Any]]:
        return self._details.fits

    def _subject(self, label: Hashable) -> str:
        return f"{self._details.treatment} = {label}"

    def _lines(self) -> Lines:
        return [(label, curve._as_difference()) for label, curve in super()._lines()[:-1]]

    def _meanings(self) -> list[Meaning]:
        *levels, (reference, _) = self._details.fits.items()
        each = [{**own, "level": f"is of {k}"} for k, fit in levels for own in meanings(fit)]
        return [{**own, "reference": f"is against {reference}"} for own in each]

    def _offers(self, name: str, member: Any) -> bool:
        return not any(objections([Trait.LEVELS], f"{name}()"))

    def _combined(self, name: str, question: Question, arguments: dict[str, Any] | None) -> Any:
        for _, reason in objections([Trait.LEVELS], f"{name}()"):
            raise Unanswered(reason)
        if name == "heterogeneity":
            slopes = {k: fit._details.tested for k, fit in self._fits().items()}
            whole = _differences(slopes, self._inference.sampling, in_steps=False)
            parts = np.split(np.arange(len(whole.names)), len(slopes) - 1)
            return {k: no_slopes(whole.select(own)) for k, own in zip(slopes, parts, strict=False)}
        if name == "tests":
            curves = split(self._lines(), self._inference).values()
            tests = zip(self._fits(), (curve.tests for curve in curves), strict=False)
            return question.grouped(tests, self._details.treatment)
        answers = dict(self._answers(name, lambda _: arguments))
        if question.subtracts:
            return _contrasts(Parts(answers, self._details.treatment), self)
        found = question.grouped(answers.items(), self._details.treatment)
        # What a fit says of its own weights holds by level. An answer on effects would not.
        of_weights = arguments is None and isinstance(self._singles()[0], NawtResult)
        if isinstance(found, dict) and not of_weights:
            raise Unanswered(
                f"A contrast of levels has no {name}, as it is not one level's less another's. "
                "Each of .fits has it for that level alone; or fit the rows of two levels."
            )
        return found

    @property
    def equality(self) -> Test:
        """The joint test that all levels are alike, so that every contrast is zero."""
        return wald(*self._equality())

    def _equality(self) -> tuple[Inference, Array]:
        self._require_outcome()
        return self._inference, np.eye(len(self._inference.names))

    _plots: ClassVar[Mapping[str, Any]] = {"forest": Result._plot_intervals}


class ContrastsResult(ByLevel[Parts], Members):
    """Each level's answer to a question, less the reference level's."""

    @property
    def fits(self) -> dict[Any, Any]:
        """Each level's own answer, with the reference last."""
        return dict(self._details.fits)

    def _summary(self, alpha: float) -> Summary:
        facts = {
            "Dep. variable": self._core.outcome,
            "Treatment": self._details.treatment,
            "Reference level": str(list(self.fits)[-1]),
            **self._sampling_facts(),
        }
        tables = [inference_table(self._inference, alpha)]
        return Summary("Contrasts of levels", facts, tables, self._core.notes)


def _differences(
    each: Mapping[Hashable, Inference], sampling: Sampling | None, *, in_steps: bool
) -> Inference:
    """Each level's estimates less the last one's."""
    levels, own = list(each)[:-1], list(each.values())
    terms, size = own[0].names, len(own[0].names)
    assert all(list(part.names) == list(terms) and not np.any(part.logged) for part in own)
    stack, found = stack_of(each, independent=False)
    together = stack.of_estimates([*terms] * len(own), own)
    # The levels share one sampling, so the contrasts keep their influence and can be joined.
    linears = [part.linear for part in own if part.linear]
    linear = replace(
        linears[0].whole,
        columns=np.arange(size * len(own)),
        influence=np.hstack([each.influence for each in linears]),
        held_out=tuple(map(np.hstack, zip(*(each.held_out for each in linears), strict=True))),
        outside=outside_errors(own, found),
    )
    together = replace(together, sampling=sampling, linear=linear)
    matrix = np.kron(np.c_[np.eye(len(levels)), -np.ones(len(levels))], np.eye(size))
    names = [f"{term}[{level}]" for level in levels for term in terms]
    return differences(together, matrix, names, in_steps=in_steps)


def _contrasts(parts: Parts, whole: ByLevel[Any]) -> ContrastsResult:
    each = {level: answer._inference for level, answer in parts.fits.items()}
    answer = next(iter(parts.fits.values()))
    in_steps = isinstance(answer, CurveResult) and answer._details.kind.shifts
    inference = _differences(each, whole._inference.sampling, in_steps=in_steps)
    # A level's answer repeats its fit's cautions, which the whole has already.
    new = {
        whole._subject(level): [
            note
            for note in cautions_among(answer._remarks(None))
            if not any(known.endswith(note) for known in whole._core.notes)
        ]
        for level, answer in parts.fits.items()
    }
    notes = [*whole._core.notes, *attributed(new)]
    core = replace(whole._core, inference=inference, outcome=answer._core.outcome, notes=notes)
    return ContrastsResult(core, parts)
