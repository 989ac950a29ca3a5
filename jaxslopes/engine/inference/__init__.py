"""The uncertainty of a fit."""
