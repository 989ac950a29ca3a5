"""Arrays only, on NumPy or JAX. `docs/architecture.md` describes the folders."""
