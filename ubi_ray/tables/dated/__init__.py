"""Turn dated policies, claims and trips into a row for each driver and period, a bucket at a time.

- `terms` checks each row's cover, and cuts it into calendar periods.
- `trips` stages trips in a compact form, and sums them over those periods.
- `period_rows` places the claims, and puts the period table together.
"""
