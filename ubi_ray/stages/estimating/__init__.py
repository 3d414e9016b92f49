"""From drivers' histories to a drivers table, and what it rests on."""
