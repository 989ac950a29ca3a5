"""Small-matrix algebra, level by level, on what the passes have summed."""
