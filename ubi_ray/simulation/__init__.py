"""The simulator: portfolios, the worlds that they live in, and strategies tried in closed loop.

A `population` of drivers behaves as a `scenario` says, in one of the `worlds`. A simulated
`insurer` keeps their records, each of the `strategies` sets their discounts year by year in
`closed_loop`, and `comparison` sets the outcomes side by side.
"""
