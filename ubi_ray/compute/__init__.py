"""Numerical infrastructure: compiled kernels, SIMD lanes, threads, shards, SCIP and progress."""
