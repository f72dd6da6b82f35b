"""Read the arguments, then reduce, optimize, test and certify, for each type of problem."""
