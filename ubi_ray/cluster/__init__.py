"""Where the shards run: in this process, or as Ray actors."""
