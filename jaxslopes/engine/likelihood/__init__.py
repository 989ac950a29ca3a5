"""ML and REML for linear models: the deviance, its information, and the search for its minimum."""
