"""The candidate estimators of the complier average causal effect (section 2.3 of the paper).

To add one, write its estimate beside its influence values, and enter it in `CANDIDATES`.
"""

from causalcombo.estimators.sce.candidates import instrumental, principal, protocol
from causalcombo.estimators.sce.candidates.base import Candidate
from causalcombo.estimators.sce.candidates.custom import from_function

CANDIDATES: dict[str, Candidate] = {
    "iv": instrumental.IV,
    "tsls": instrumental.TSLS,
    "pp": protocol.PP,
    "at": protocol.AT,
    "ps": principal.PS,
    "aps": principal.APS,
    "ivs": instrumental.IVS,
    "pps": protocol.PPS,
    "ats": protocol.ATS,
}

__all__ = ["CANDIDATES", "Candidate", "from_function"]
