"""The direct solver: a sparse Cholesky factorisation."""
