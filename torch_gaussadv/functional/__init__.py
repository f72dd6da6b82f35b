"""The pure functions under the modules."""

from ..common.aliases import forward
from ..gaussians.divergences import TotalVariation, kl_divergence, total_variation
from ..gaussians.whitening import Whitening
from ..problems.advice_bounds import bound_advice
from ..problems.pipeline import estimate_covariance, estimate_gaussian, estimate_mean
from ..problems.problem import AdviceBounds
from ..projections.l1_ball import project_l1_ball
from ..projections.sdp import project_covariance

__getattr__ = forward(__name__)

__all__ = [
    "AdviceBounds",
    "TotalVariation",
    "Whitening",
    "bound_advice",
    "estimate_covariance",
    "estimate_gaussian",
    "estimate_mean",
    "kl_divergence",
    "project_covariance",
    "project_l1_ball",
    "total_variation",
]
