"""Simulated data sets with a known truth, and the paper's measures of error against it."""

from jaxslopes.simulation.distances import frobenius_error, kl_error
from jaxslopes.simulation.workloads import simulate

__all__ = ["frobenius_error", "kl_error", "simulate"]
