"""The paper's methods: moments, backfitting and variational EM, and their acceleration."""
