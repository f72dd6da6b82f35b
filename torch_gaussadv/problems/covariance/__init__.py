"""The covariance, alone or together with the mean. Each step has a file, and problem.py joins them."""
