"""Slower methods to compare with: the paper's Algorithm 1, and SCIP."""
