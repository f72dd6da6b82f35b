"""Check what the bounds assume: independent Gaussian rows and, for the mean module, its known covariance."""
