"""The pure functions under the modules."""

from .divergences import TotalVariation, kl_divergence, total_variation
from .l1_ball import project_l1_ball
from .pipeline import estimate_covariance, estimate_gaussian, estimate_mean
from .sdp import project_covariance
from .testers import AdviceBounds, bound_advice
from .whitening import Whitening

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
