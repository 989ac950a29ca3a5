"""How the covariances are parameterised, and steps that keep them valid."""
