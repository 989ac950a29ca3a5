"""Our columns against R's, for formulas drawn from a grammar."""
