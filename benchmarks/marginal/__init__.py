"""emmeans' weighted means, kinds of contrast, ordinal means and slopes, on one unbalanced table."""
