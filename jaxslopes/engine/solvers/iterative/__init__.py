"""The iterative solver: conjugate gradients, with random probes for traces."""
