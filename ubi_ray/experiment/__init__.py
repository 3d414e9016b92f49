"""The design of experiments: random assignment, its propensities, and statistical power."""
