"""Read the arguments, then reduce, optimize, test and certify, for each kind of estimator."""
