"""Cluster-robust errors for a linear model."""
