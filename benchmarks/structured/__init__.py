"""Real data for structured terms and residuals, with the recorded answers of R's packages."""
