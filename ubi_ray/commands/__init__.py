"""The public functions. Each is a list of stages, and nothing else joins them."""
