"""What every result shares: the base class, means, summaries, tables and the look of plots."""

from causalcombo.report.formats import Measured, format_number
from causalcombo.report.labels import label_texts
from causalcombo.report.layout import PAPER, Caption, Table, Tabled
from causalcombo.report.result import Core, Result
from causalcombo.report.summary import Summary, inference_table
from causalcombo.report.table import named_fits, table
from causalcombo.report.textbook import textbook_frame, textbook_table

__all__ = [
    "PAPER",
    "Caption",
    "Core",
    "Measured",
    "Result",
    "Summary",
    "Table",
    "Tabled",
    "format_number",
    "inference_table",
    "label_texts",
    "named_fits",
    "table",
    "textbook_frame",
    "textbook_table",
]
