"""The mixed-model equations: one interface, two implementations, and the choice between them."""
