"""Learning from a history, for real books and simulated ones alike."""
