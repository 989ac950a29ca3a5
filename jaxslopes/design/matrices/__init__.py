"""From terms and columns to arrays, and the blueprint that makes them again for new rows."""
