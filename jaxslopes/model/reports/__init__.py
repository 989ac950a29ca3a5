"""A record as tables and text."""
