"""Differences in differences, by cohort and period (Callaway and Sant'Anna)."""

from causalcombo.estimators.did.api import did
from causalcombo.estimators.did.indexed import DidEffects
from causalcombo.estimators.did.result import DidResult

__all__ = ["DidEffects", "DidResult", "did"]
