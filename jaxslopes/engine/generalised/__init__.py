"""Generalised models. Each row gets a Gaussian site, which makes the fit a weighted linear model with σ² = 1."""
