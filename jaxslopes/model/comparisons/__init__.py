"""Tests and comparisons of the fixed effects: Wald tests, ANOVA tables, marginal means and their contrasts."""
