"""From a table and a formula to the engine's arrays."""
