"""What every result shares: inference, summaries, tables and the look of plots."""

from causalcombo.report.compare import table
from causalcombo.report.formats import format_number
from causalcombo.report.inference import Inference
from causalcombo.report.result import Result
from causalcombo.report.summary import Summary
from causalcombo.report.tables import Table

__all__ = ["Inference", "Result", "Summary", "Table", "format_number", "table"]
