"""The public methods of `Model`, by topic."""
