"""The dynamics and the objective, each written once."""
