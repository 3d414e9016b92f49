"""Offers to drivers who came after a run, by its filed rates or by its models and shadow prices.

`loaded_run` opens what the run stored, `newcomers` makes a drivers table of new policy rows, and
`offering` gives those drivers their offers. `batch` does that for each bucket of a table.
"""
