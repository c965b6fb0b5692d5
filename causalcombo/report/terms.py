"""Which estimates of several results share a row of a table, and what the row is called."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, takewhile
from typing import Any

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import suggestion
from causalcombo.report.labels import group_text, relabel
from causalcombo.report.result import Term

#: A row: the variable whose group it is, if any, and the estimate's name and kind.
Key = tuple[str | None, str, str]


def row_keys(
    terms: Sequence[Sequence[Term]], labels: Mapping[str, str]
) -> tuple[list[dict[Key, Term]], dict[Key, str]]:
    """Each fit's estimates by row, and each row's text. Groups of two variables never share."""
    variables = dict[str, set[str]]()
    for term in chain(*terms):
        variables.setdefault(term.name, set()).update([term.by] if term.by else [])
    keyed, texts = [dict[Key, Term]() for _ in terms], dict[Key, str]()
    for own, found in zip(terms, keyed, strict=True):
        for term in own:
            shared = len(variables[term.name]) < 2
            # Groups that the user named and joined stand with those that by= made.
            by = term.by or (
                next(iter(variables[term.name]), None) if shared and term.group else None
            )
            found[by, term.name, term.kind], text = term, labels.get(term.name, term.name)
            bare = re.fullmatch(r"[-\d.]+|True|False", term.group) and term.name not in labels
            if by and (bare or not shared):
                subject = group_text(by, term.group) + term.name.removeprefix(term.group)
                text = relabel(subject if term.group else f"{by} = {term.name}", labels)
            texts[by, term.name, term.kind] = f"{text} ({term.kind})" if term.kind else text
    return keyed, texts


def chosen_rows(
    own: Sequence[Mapping[Key, Term]], texts: Mapping[Key, str], terms: Any
) -> list[Key]:
    """The rows that `terms` names, or all."""
    # Effects lead, whichever fit they come from; a curve's coefficients start at its intercept.
    effects = (takewhile(lambda key: key[1] != "Intercept", keys) for keys in own)
    known, shown = list(dict.fromkeys(chain(*effects, *own))), []
    if terms is None:
        return known
    for term in map(str, [terms] if isinstance(terms, str) else terms):
        found = [key for key in known if term == key[1]]
        found = found or [key for key in known if term in (texts[key], f"{key[0]} = {key[1]}")]
        if not found:
            names = [key[1] for key in known]
            raise DataError(f"No fit has the term {term!r}.{suggestion(term, names)}")
        shown += found
    return list(dict.fromkeys(shown))


def reference_notes(terms: Iterable[Term], labels: Mapping[str, str]) -> list[str]:
    """Say what an effect such as ``ATE[2]`` compares, which its name leaves out."""
    levels = (term for term in terms if term.meaning.get("estimand", "").startswith("ATE["))
    treatments = dict.fromkeys(term.meaning.get("treatment", "") for term in levels)
    found = filter(None, (re.fullmatch(r"(.+) \(against (.+)\)", text) for text in treatments))
    pairs = ([labels.get(part, part) for part in each.groups()] for each in found)
    return [f"Each level of {name} is compared with {reference}." for name, reference in pairs]


def meanings_of(
    own: Sequence[Mapping[Key, Term]], shown: Sequence[Key]
) -> tuple[list[dict[str, str]], list[str]]:
    """Each fit's estimand, treatment and instrument, and those of them that differ within a row."""
    meanings, mixed = [dict[str, str]() for _ in own], []
    for role in ("estimand", "treatment", "instrument"):
        known = [
            {k: t[k].meaning[role] for k in shown if k in t and role in t[k].meaning} for t in own
        ]
        for meaning, texts in zip(meanings, known, strict=True):
            meaning |= {role: ", ".join(dict.fromkeys(texts.values()))} if texts else {}
        if any(len({texts[key] for texts in known if key in texts}) > 1 for key in shown):
            mixed.append(role)
    return meanings, mixed
