"""The remarks of several fits, as notes that say whose they are."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from causalcombo.errors import Caution
from causalcombo.inputs.arguments import listing


def cautions_among(remarks: Iterable[str]) -> list[str]:
    """The remarks that must go wherever the estimate goes."""
    return [remark for remark in remarks if isinstance(remark, Caution)]


def attributed(remarks: Mapping[str, Iterable[str]]) -> list[str]:
    """Each remark once, after the names of the fits that make it, unless they all do."""
    makers: dict[str, dict[str, None]] = {}
    for name, own in remarks.items():
        for remark in own:
            makers.setdefault(remark, {})[name] = None
    return [
        remark if len(names) == len(remarks) else type(remark)(f"{listing(names)}: {remark}")
        for remark, names in makers.items()
    ]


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
