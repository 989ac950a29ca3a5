"""Models with further families, a dispersion or a zero part, and the answers of glmmTMB and emmeans."""
