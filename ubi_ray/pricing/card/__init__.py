"""A rate card: a few rows, drawn on columns of the user's choice, each with its own discounts.

`rows` states a card and looks drivers up in it. `design` finds one: `bins` gives each column its
round edges, `tree` sorts drivers into rows, and `portfolio.rate_table` prices them. `boxes` then
turns the tree into a card.
"""
