"""The covariance, alone or together with the mean. problem.py joins the steps in the other files."""

from ...common.aliases import forward

__getattr__ = forward(__name__)
