"""Large fixed factors as codes, on top of either solver."""
