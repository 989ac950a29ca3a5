"""Sparse equations whose effects fall into clusters, with few or no entries between them."""
