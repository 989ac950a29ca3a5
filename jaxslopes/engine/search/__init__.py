"""What every estimator shares: the loop, its accelerators, and the result."""
