"""The user's labels, in place of the names of variables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import whole_names


def relabel(text: str, labels: Mapping[str, str]) -> str:
    """Put labels in place of the names that stand as whole words in `text`; numbers stay."""
    if text in labels:
        return labels[text]
    words = [name for name in labels if re.search(r"[^\W\d]", name)]
    return whole_names(words).sub(lambda found: labels[found[0]], text) if words else text


def label_texts(labels: Any) -> dict[str, str]:
    """Check the user's names for things."""
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError(
            "labels maps names to the text to show. To head columns, pass a dict of fits."
        )
    return {str(name): str(text) for name, text in (labels or {}).items()}
