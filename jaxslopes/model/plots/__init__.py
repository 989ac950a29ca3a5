"""Pictures of a fit. Each stays quick and legible however many rows or levels there are."""
