"""Correlated and unequal residuals, as a whitening of the rows."""
