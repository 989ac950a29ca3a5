"""What every estimator shares: the loop, steps among covariances, and the result."""
