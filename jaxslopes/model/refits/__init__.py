"""All that goes back to the rows: updates, tests of random terms, and intervals by profile or bootstrap."""
