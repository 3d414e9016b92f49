"""Slower methods to compare with: the paper's subgradient method, and global solution by SCIP."""
