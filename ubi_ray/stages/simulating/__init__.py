"""Living through a programme under several strategies."""
