"""The simulator: portfolios, the worlds that they live in, and strategies tried in closed loop.

A `population` of drivers behaves as a `scenario` says, in one of the `worlds`. A simulated
`insurer` keeps their records, each of the `strategies` sets their discounts year by year in
`closed_loop`, and `comparison` sets the outcomes side by side.

With earn-back offers, the `earn_back_worlds` and the `earn_back_insurer` take their places. Drivers
then choose their `effort`, and are paid on the `events` that are recorded.
"""
