"""The user's labels, in place of the names of variables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import whole_names

# After any other word, a name is part of our own phrase, as "score" is of "Propensity score".
_OUR_PHRASE = re.compile(
    r"(?:[A-Z][a-z]+-|(?:% |\b(?!(?:against|and|as|at|by|[Ff]or|in|not|of|on|or) )[A-Za-z]+ ))$"
)
_LEVEL = re.compile(r"(C\(([\w.]+)[^][]*\)|[\w.]+)\[(?:T\.)?([^][]+)\]")


def _names_in(labels: Mapping[str, str]) -> list[str]:
    return [name for name in labels if re.search(r"[^\W\d]", name)]


def relabel(text: str, labels: Mapping[str, str]) -> str:
    """Put labels in place of the names that stand as whole words in `text`; numbers stay.

    A factor's column, such as ``C(site)[3]``, becomes ``site: 3``.
    """

    def label(found: re.Match[str]) -> str:
        return found[0] if _OUR_PHRASE.search(text[: found.start()]) else labels[found[0]]

    if text in labels:
        return labels[text]
    if (level := _LEVEL.fullmatch(text)) and (level[2] or level[1] in labels):
        name = level[1] if level[1] in labels else level[2]
        return f"{labels.get(name, name)}: {relabel(level[3], labels)}"
    return whole_names(words).sub(label, text) if (words := _names_in(labels)) else text


def relabel_note(note: str, labels: Mapping[str, str]) -> str:
    """The same in a sentence, where only its place shows that a word is a column's name."""
    if not (words := _names_in(labels)):
        return note
    # Unlike a term, a sentence may end in a full stop right after a name.
    name = rf"(?<![\w.])(?:{'|'.join(map(re.escape, sorted(words, key=len)[::-1]))})(?!\.?\w)"
    places = [
        rf"(?<=')(?:{name})(?=')",
        rf"{name}(?= = )",
        rf"(?<=range of ){name}",
        # Whose note it is, as in "pay, hours: ...".
        rf"(?:^|(?<=[:,] )|(?<=figures of )){name}(?=(?:, [\w.]+)*: )",
    ]
    return re.sub("|".join(places), lambda found: labels[found[0]], note)


def group_text(by: str | None, label: object) -> str:
    """A group of ``by=`` in words. That of several columns has each one's value."""
    names, values = (by or "").split(":"), str(label).split(".")
    if by and len(names) == len(values) > 1:
        return " and ".join(map("{} = {}".format, names, values))
    return f"{by} = {label}" if by else str(label)


def label_texts(labels: Any) -> dict[str, str]:
    """Check the user's names for things."""
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError(
            "labels maps names to the text to show. To head columns, pass a dict of fits."
        )
    return {str(name): str(text) for name, text in (labels or {}).items()}
