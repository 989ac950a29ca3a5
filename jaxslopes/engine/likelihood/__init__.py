"""ML and REML: Newton steps on the exact gradient, or on a stochastic one."""
