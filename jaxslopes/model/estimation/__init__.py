"""One fit of a table, from its formula and options to its record. `lmm`, `glmm` and `update` share it."""
