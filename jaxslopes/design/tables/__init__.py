"""Columns, values and levels: a user's table, read without changing it."""
