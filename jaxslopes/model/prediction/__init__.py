"""Predictions and simulations for new rows."""
