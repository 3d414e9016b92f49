"""The public functions. Each lists its stages, and only they hold the run."""
