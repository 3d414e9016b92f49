"""Run shards in this process or on Ray actors, and train on Ray Data.

Start at `pool`, which is all that the stages see. `runtime` chooses a pool, with `sizing` and
`local`. On Ray, `crew` keeps the actors alive, `actors` deals the shards to them, and `collective`
trains on them. Only Ray's public API is used.
"""
