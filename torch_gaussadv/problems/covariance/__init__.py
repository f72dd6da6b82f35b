"""The covariance, alone or together with the mean. Each step has a file, and problem.py joins them."""

from ...common.aliases import forward

__getattr__ = forward(__name__)
