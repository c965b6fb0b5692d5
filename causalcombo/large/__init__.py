"""Fits on more rows than memory holds: models from a sample, and sums over all the rows.

`calls` takes an estimator's call to one of the `designs`. A `study` draws the sample, and runs any
function of a block of rows in the frame's own engine.
"""

from causalcombo.large.arms import Treated
from causalcombo.large.calls import Call, refusal, where_it_lies
from causalcombo.large.designs import APART, instrumented, two_groups, unlinked
from causalcombo.large.result import LargeResult

__all__ = [
    "APART",
    "Call",
    "LargeResult",
    "Treated",
    "instrumented",
    "refusal",
    "two_groups",
    "unlinked",
    "where_it_lies",
]
