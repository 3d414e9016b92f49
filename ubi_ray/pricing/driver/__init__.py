"""The Lagrangian subproblem: one driver's best plan at given shadow prices, and a lower bound.

A driver's *Lagrangian cost* is their cost plus the *charges*: each period's shadow price times
their expected reward. `kernels` is the entry point, and chooses among four cases:

    case                      plan               lower bound
    linear response           `planner`          `bound`
    curved, so on a menu      `menu_planner`     `menu_bound`
    habituating, on a menu    `trellis_planner`  `trellis_bound`
    one standing discount     `standing`         `standing`

The kernels work on a *block* of WIDTH adjacent drivers at once, one in each SIMD lane, and
`padding` fills the last block. Throughout, p is the claim probability, y the severity, c a discount
and t a period.
"""
