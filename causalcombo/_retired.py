"""Pickles of earlier releases name packages that are gone. Say so, in place of "No module"."""

from __future__ import annotations

import sys
from typing import Any

from causalcombo.errors import CausalComboError, other_version

_PACKAGES = ("adjustments", "compliers", "design", "regimes", "weighting")
_MODULES = ("inference.intervals", "report.tables")
_RETIRED = {f"causalcombo.{name}" for name in (*_PACKAGES, *_MODULES)}


class _Retired(CausalComboError, ModuleNotFoundError):
    """Code that probes for a module still sees an import error."""


class _Finder:
    """The last of Python's finders, so it is asked only about modules that do not exist."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name in _RETIRED:
            raise _Retired(f"There is no {name} any more. {other_version('0.2.0 or earlier')}")


sys.meta_path.append(_Finder)
