"""What every result shares: the base class, means, summaries, tables and the look of plots."""

from causalcombo.report.compare import named_fits, table
from causalcombo.report.formats import format_number
from causalcombo.report.means import HasMeans, Means, RatioResult
from causalcombo.report.result import Core, Result
from causalcombo.report.summary import Summary, inference_table
from causalcombo.report.tables import Table

__all__ = [
    "Core",
    "HasMeans",
    "Means",
    "RatioResult",
    "Result",
    "Summary",
    "Table",
    "format_number",
    "inference_table",
    "named_fits",
    "table",
]
