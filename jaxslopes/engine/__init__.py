"""Arrays only, all jittable. From the bottom: passes, blocks, estimators, inference."""
