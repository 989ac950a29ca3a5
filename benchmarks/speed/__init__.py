"""The speed suite: `python -m benchmarks.speed configs/speed.toml`."""
