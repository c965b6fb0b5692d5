"""From frames and formulas to checked float64 arrays, once for all estimators."""

from causalcombo.inputs.arguments import (
    check_alpha,
    check_flag,
    check_integer,
    check_number,
    check_resampling,
    choose,
)
from causalcombo.inputs.cells.collapse import collapse
from causalcombo.inputs.cells.table import Cells, read_people
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.gaps import read_missing
from causalcombo.inputs.formulas.parsing import FormulaParts, parse_formula, right_side
from causalcombo.inputs.formulas.scopes import Scope, caller_scope
from causalcombo.inputs.frames.covariates import Columns, Covariates, Frames, TermDesign, read_terms
from causalcombo.inputs.frames.groups import Group, find_groups
from causalcombo.inputs.frames.large import Large
from causalcombo.inputs.frames.libraries import as_frame
from causalcombo.inputs.frames.reader import Source
from causalcombo.inputs.frames.retained import Retained
from causalcombo.inputs.frames.rows import Rows
from causalcombo.inputs.frames.samples import Design, Sample, prepare

__all__ = [
    "Cells",
    "Columns",
    "Covariates",
    "Design",
    "Encoder",
    "FormulaParts",
    "Frames",
    "Group",
    "Large",
    "Retained",
    "Rows",
    "Sample",
    "Scope",
    "Source",
    "TermDesign",
    "as_frame",
    "caller_scope",
    "check_alpha",
    "check_flag",
    "check_integer",
    "check_number",
    "check_resampling",
    "choose",
    "collapse",
    "find_groups",
    "parse_formula",
    "prepare",
    "read_missing",
    "read_people",
    "read_terms",
    "right_side",
]
