"""Earn-back offers: discounts that are stakes, which a driver earns by cutting their harsh events.

`terms` has the rule that is offered and paid. `usual_rate` sets the rate that an offer starts from,
`expected_share` forecasts how much of a stake will be earned, and `calibration` holds that forecast
to past payouts. `bill` gives the range of what a period's offers will cost.
"""
