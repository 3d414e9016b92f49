"""Lapses: how many drivers leave, who they are, how discounts change that, and what to plan with.

The renewal equation that these parameters enter is with the other state equations, in
`model.dynamics`.
"""
