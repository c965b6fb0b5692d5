"""Answers that may depend on the confidence level, or be refusals."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from causalcombo.errors import CausalComboError, DataError, EstimationError
from causalcombo.inputs import check_alpha
from causalcombo.report.formats import format_level

#: The levels at which a file keeps whatever does not follow from the estimates.
ALPHAS = (0.1, 0.05, 0.01)


def by_level(records: Sequence[Any], alphas: Sequence[float] = ALPHAS) -> list[dict[str, Any]]:
    """An answer's record at each level; or one for any level, if they are alike."""
    if all(record == records[0] for record in records):
        return [{"alpha": None, **records[0]}]
    return [{"alpha": alpha, **record} for alpha, record in zip(alphas, records, strict=True)]


def asked(ask: Callable[[float], Any], alphas: Sequence[float] = ALPHAS) -> list[dict[str, Any]]:
    """`by_level` of what a function of alpha returns, or of the error that it raises."""
    records = []
    for alpha in alphas:
        try:
            records.append({"value": ask(alpha)})
        except CausalComboError as error:
            kind = "estimation" if isinstance(error, EstimationError) else "data"
            records.append({"refusal": str(error), "error": kind})
    return by_level(records, alphas)


@dataclass(frozen=True)
class Kept:
    """A function of alpha that gives the stored answers, which messages call `what`."""

    what: str
    answers: Mapping[float | None, Any]

    @classmethod
    def read(
        cls, what: str, records: Sequence[Mapping[str, Any]], reader: Callable[[Any], Any]
    ) -> Kept:
        errors = {"data": DataError, "estimation": EstimationError}
        answers = {
            record["alpha"] and float(record["alpha"]): reader(record["value"])
            if "value" in record
            else errors[record["error"]](str(record["refusal"]))
            for record in records
        }
        return cls(what, answers)

    def _levels(self, alpha: float) -> list[float | None]:
        alpha = check_alpha(alpha)
        return [own for own in self.answers if own is None or math.isclose(own, alpha)]

    def has(self, alpha: float) -> bool:
        return bool(self._levels(alpha))

    @property
    def levels(self) -> str:
        return ", ".join(format_level(alpha) for alpha in self.answers if alpha)

    def __call__(self, alpha: float = 0.05) -> Any:
        if not self.has(alpha):
            raise DataError(
                f"A saved result has {self.what} at the levels {self.levels}. For "
                f"{format_level(alpha)}, fit again."
            )
        if isinstance(found := self.answers[self._levels(alpha)[0]], CausalComboError):
            raise type(found)(*found.args)
        return found

    def in_common(self, alpha: float) -> list[Any]:
        """A list as it is at this level; at one that was not kept, what all the others have."""
        if self.has(alpha):
            return list(self(alpha))
        first, *others = self.answers.values()
        return [item for item in first if all(item in own for own in others)]
