"""Every rule that judges a column by its values, and not only by its name.

The rules look at an *excerpt*: a sample of drivers, each with all their rows.

- `evidence` holds what the rules take and return.
- `roles` finds the id, the period and the exposure.
- `time_on_cover` finds what time a premium pays for, and which policies have ended.
- `term_conventions` finds where dated terms end, and what their premiums pay for.
- `outcome_leakage` finds features that leak the claims that are to be predicted.
- `discount_leakage` finds features that record the discounts.
- `soundness` finds figures that are missing, summed over periods or in other units.
- `claims_table` finds the driver and any valuations in a separate claims table.
- `split_rows` tells parts of a period from duplicate rows. It alone looks at every row.

Where the evidence is clear, a rule acts. For a role it returns a *ruling*, which assigns the role
to a column or to none, and the table is then staged again. Where the evidence is not clear, the
rule names the option that would settle it: in an error, or in a notice if sound tables can look the
same.
"""
