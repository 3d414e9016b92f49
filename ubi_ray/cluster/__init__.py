"""Run shards in this process or as Ray actors, and run training and scoring through Ray."""
