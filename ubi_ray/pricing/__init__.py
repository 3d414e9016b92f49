"""Budget-constrained discount planning by Lagrangian relaxation, with a dual bound as proof.

`problem` states the problem. A shadow price on each budget splits it into one subproblem for each
driver, which `driver` solves. `portfolio` finds the prices and a plan within budget, and
`reference` holds slower methods to compare with.
"""
