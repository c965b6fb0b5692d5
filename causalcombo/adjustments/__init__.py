"""Corrections of the sample that several estimators share. They import from this module only."""

from causalcombo.adjustments.attrition import Attrition, read_attrition
from causalcombo.adjustments.retention import Retention, RetentionModel

__all__ = ["Attrition", "Retention", "RetentionModel", "read_attrition"]
