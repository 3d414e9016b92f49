"""The portfolio problem: Lagrangian dual, primal recovery and dual bound, over all shards.

Start at `bundle`, which coordinates the default method. `rate_table` and `rationing` make simpler
plans: one rate for each segment, and rules of thumb.
"""
