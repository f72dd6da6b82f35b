"""The published algorithms with their constants. docs/paper.md maps the names and lists every departure."""

from .approx_l1 import L1Approximation, L1Status, approx_l1, approx_l1_samples
from .covariance_algorithm import covariance_samples, optimize_covariance, sdp_samples
from .covariance_tester import covariance_tester_size, statistic_tn, tolerant_zmgct
from .dispatch import run_on_samples, run_on_source
from .mean_algorithm import lasso_samples, mean_samples, optimize_mean
from .mean_tester import mean_tester_size, tolerant_igmt
from .partitioning import Partitioning, contiguous_partitioning, random_partitioning
from .preconditioning import Preconditioning, precondition, reduce_to_subspace
from .settings import SampleCount, Settings
from .vectorized_approx_l1 import vectorized_approx_l1, vectorized_approx_l1_samples
from .voting import Verdict

__all__ = [
    "L1Approximation",
    "L1Status",
    "Partitioning",
    "Preconditioning",
    "SampleCount",
    "Settings",
    "Verdict",
    "approx_l1",
    "approx_l1_samples",
    "contiguous_partitioning",
    "covariance_samples",
    "covariance_tester_size",
    "lasso_samples",
    "mean_samples",
    "mean_tester_size",
    "optimize_covariance",
    "optimize_mean",
    "precondition",
    "random_partitioning",
    "reduce_to_subspace",
    "run_on_samples",
    "run_on_source",
    "sdp_samples",
    "statistic_tn",
    "tolerant_igmt",
    "tolerant_zmgct",
    "vectorized_approx_l1",
    "vectorized_approx_l1_samples",
]
