"""Causal effects with R-style formulas and statsmodels-like results."""

from causalcombo import datasets
from causalcombo._version import __version__
from causalcombo.compliers import combine, sce
from causalcombo.errors import CausalComboError, CausalComboWarning, DataError, EstimationError
from causalcombo.report import table

__all__ = [
    "CausalComboError",
    "CausalComboWarning",
    "DataError",
    "EstimationError",
    "__version__",
    "combine",
    "datasets",
    "sce",
    "table",
]
