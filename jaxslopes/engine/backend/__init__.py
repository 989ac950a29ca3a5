"""NumPy or JAX, devices and compilation: all that knows how the code is run."""
