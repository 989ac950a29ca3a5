"""The only code that touches every row."""
