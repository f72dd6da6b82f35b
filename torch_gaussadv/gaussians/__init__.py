"""A Gaussian, its covariance in each form, whitening, and the distances between two."""
