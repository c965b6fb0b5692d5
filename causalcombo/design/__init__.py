"""From frames and formulas to checked float64 arrays, once for all estimators."""

from causalcombo.design.arguments import (
    check_flag,
    check_integer,
    check_number,
    check_resampling,
    choose,
)
from causalcombo.design.cells.collapse import collapse
from causalcombo.design.cells.table import Cells, read_counts
from causalcombo.design.encoder import Encoder
from causalcombo.design.formula import FormulaParts, parse_formula, right_side
from causalcombo.design.frames import as_frame
from causalcombo.design.groups import Group, find_groups
from causalcombo.design.reader import Source
from causalcombo.design.retained import Retained
from causalcombo.design.rows import Rows, joined_counts
from causalcombo.design.samples import Design, Sample, prepare
from causalcombo.design.scopes import Scope, caller_scope

__all__ = [
    "Cells",
    "Design",
    "Encoder",
    "FormulaParts",
    "Group",
    "Retained",
    "Rows",
    "Sample",
    "Scope",
    "Source",
    "as_frame",
    "caller_scope",
    "check_flag",
    "check_integer",
    "check_number",
    "check_resampling",
    "choose",
    "collapse",
    "find_groups",
    "joined_counts",
    "parse_formula",
    "prepare",
    "read_counts",
    "right_side",
]
