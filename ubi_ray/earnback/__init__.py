"""Earn-back offers: discounts that are stakes, which a driver earns by cutting their harsh events.

`terms` has the rule that is offered and paid. `usual_rate` sets the rate that an offer starts from.
`effort` says how far a stake cuts events, and `expected_share` what such events earn. `calibration`
and `payouts` hold that forecast to `past_offers`, and `bill` gives the range of a period's cost.
"""
