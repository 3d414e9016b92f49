"""One driver at given shadow prices: their best plan, and a bound on its cost."""
