"""Times to an event, and the weights by which those who are followed stand for the censored."""

from causalcombo.nuisance.censoring.follow_up import FollowUp
from causalcombo.nuisance.censoring.model import CensoringWeights, pseudo_outcomes
from causalcombo.nuisance.censoring.reading import read_follow_up
from causalcombo.nuisance.censoring.surv import Surv, read_surv

__all__ = ["CensoringWeights", "FollowUp", "Surv", "pseudo_outcomes", "read_follow_up", "read_surv"]
