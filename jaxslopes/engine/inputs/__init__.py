"""Terms, options and their checks."""
