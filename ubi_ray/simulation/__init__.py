"""Simulated portfolios, and programmes run on them in closed loop."""
