"""The dynamics and the objective, each written once, and the panel that they are fitted to."""
