"""How the maths runs: array types, compiled kernels, SCIP and the interface to shards."""
