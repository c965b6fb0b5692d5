"""Remarks as notes: whose they are among several fits, and what a paper's reader needs of them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile

import pandas as pd

from causalcombo.errors import Caution
from causalcombo.inputs.arguments import listing
from causalcombo.report.labels import relabel_note

#: The key in a frame's ``attrs`` of the cautions of the fit that it came from.
CAUTIONS = "causalcombo.cautions"
# A remark is given with each fit's own figures, up to so many versions of it.
_MOST_VERSIONS = 2
_PYTHON = re.compile(r"\w=(?!=)|\w\(\)|\b(fit|cc|data)\.\w")
_ADVICE = re.compile(
    r"(Add|Ask|Check|Drop|Fit|Give|Go|If|Keep|Leave|Look|Merge|Narrow|Or|Otherwise|Pass|Report|"
    r"Restrict|Say|See|To|Try|Use)\b"
)


def for_reader(caution: str) -> Caution:
    """What was found and what follows from it, without the analyst's advice or any Python."""
    # A label may have an abbreviation in it, as St. Louis does.
    finding, *rest = re.split(r"(?<=\.)(?<!\b[A-Z][a-z]\.) ", caution)
    first, *clauses = re.split(r"(?=[,;:] )", finding)
    kept = takewhile(lambda clause: not _PYTHON.search(clause), clauses)
    finding = re.sub(r"(?<=\w)(=(?= )|\(\))", "", "".join([first, *kept])).rstrip(".") + "."
    more = [s for s in rest[:1] if not (_ADVICE.match(s) or _PYTHON.search(s))]
    return Caution(" ".join([finding, *more]))


def for_paper(remarks: Iterable[str], labels: Mapping[str, str]) -> list[str]:
    """The cautions as they stand below a table, with the user's labels."""
    return [relabel_note(str(for_reader(each)), labels) for each in cautions_among(remarks)]


def cautions_among(remarks: Iterable[str]) -> list[str]:
    """The remarks that must go wherever the estimate goes."""
    return [remark for remark in remarks if isinstance(remark, Caution)]


def cautioned(frame: pd.DataFrame, remarks: Iterable[str]) -> pd.DataFrame:
    """Let a fit's cautions follow one of its frames into a table."""
    frame.attrs[CAUTIONS] = list(map(str, cautions_among(remarks)))
    return frame


def attributed(remarks: Mapping[str, Iterable[str]]) -> list[str]:
    """Each remark once, after the names of the fits that make it, unless they all do.

    One that many make, each with its own figures, is given as the first has it.
    """
    kinds: dict[str, dict[str, dict[str, None]]] = {}
    for name, own in remarks.items():
        for remark in own:
            kinds.setdefault(_kind(remark), {}).setdefault(remark, {})[name] = None
    notes = []
    for versions in kinds.values():
        makers = dict.fromkeys(name for names in versions.values() for name in names)
        if min(len(versions), len(makers)) > _MOST_VERSIONS:
            remark, whose = next(iter(versions)), next(iter(makers))
            who = f"All {len(makers)}" if len(makers) == len(remarks) else listing(makers)
            # What all parts of every fit say needs no second count.
            inner = re.match(r"All \d+, with the figures of ", remark)
            said = f", {remark[inner.end() :]}" if inner else f": {remark}"
            notes.append(type(remark)(f"{who}, with the figures of {whose}{said}"))
            continue
        notes += [
            remark if len(names) == len(remarks) else type(remark)(f"{listing(names)}: {remark}")
            for remark, names in versions.items()
        ]
    return notes


def of_imputations(sets: Sequence[Sequence[str]]) -> list[str]:
    """What is said of every imputed data set, and one of each kind of caution about some."""
    shared = [remark for remark in sets[0] if all(remark in own for own in sets)]
    kinds: dict[str, dict[int, str]] = {}
    others = False
    for j, own in enumerate(sets, start=1):
        for remark in (remark for remark in own if remark not in shared):
            if isinstance(remark, Caution):
                kinds.setdefault(_kind(remark), {}).setdefault(j, remark)
            else:
                others = True
    for found in kinds.values():
        j, remark = next(iter(found.items()))
        start = f"In {len(found)} of the {len(sets)} data sets, as in set {j}"
        shared.append(Caution(f"{start if len(found) > 1 else f'In data set {j}'}: {remark}"))
    return (
        shared + ["The fits have further notes of their own, in the summaries of .fits."] * others
    )


def _kind(remark: str) -> str:
    """A remark without its figures. Those of a group's label or of a name stay."""
    label = re.match(r"[^:]{,60}: |", remark)
    assert label is not None
    return label[0] + re.sub(r"([=<] )?-?\b\d[\d.,]*(e[-+]\d+)?", "", remark[label.end() :])
