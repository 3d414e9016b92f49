"""From a drivers table to a plan, its proof and its figures."""
