"""Few-shot classification: a Gaussian for each class, about its advice, with a covariance that they mostly share."""
