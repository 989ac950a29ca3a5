"""The algorithms that estimate variances and effects, and the loop that drives them."""
