"""From a run's summary to what a person reads."""
