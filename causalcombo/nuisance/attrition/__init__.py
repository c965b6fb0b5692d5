"""Corrections of the sample that several estimators share. They import from this module only."""

from causalcombo.nuisance.attrition.balanced import BalancedAttrition
from causalcombo.nuisance.attrition.in_blocks import mendable
from causalcombo.nuisance.attrition.losses import Losses, read_losses
from causalcombo.nuisance.attrition.model import AttritionWeights
from causalcombo.nuisance.attrition.reading import Attrition, read_attrition

__all__ = [
    "Attrition",
    "AttritionWeights",
    "BalancedAttrition",
    "Losses",
    "mendable",
    "read_attrition",
    "read_losses",
]
