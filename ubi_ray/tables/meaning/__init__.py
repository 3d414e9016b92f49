"""Every rule that judges a column by its values, on an excerpt of whole drivers' histories.

`roles` finds the id, the period and the exposure. `outcomes` finds the columns that hold part of
what is to be predicted, and `draws` those that record the discounts. `soundness` finds figures that
are missing, summed over periods or in other units. `listed` is for claims in their own table. Where
the evidence is clear a rule gives a ruling. Where it is not, it names the option to give: in an
error, or in a notice if honest tables look the same.
"""
