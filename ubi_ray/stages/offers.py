"""What a plan offers each driver in its first period, as plan/ and offers.csv state it.

`verify` holds stored runs to what is worked out here, so the columns, their rounding and the words
of the offer are all part of the stored format.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback import bill
from ubi_ray.earnback.bill import BillSums, BillUncertainty
from ubi_ray.earnback.terms import UNIT_OF_DISTANCE, OfferTerms
from ubi_ray.pricing import problem
from ubi_ray.runs.sections import Bill, CarriedColumns, Filed, RateCard, Span
from ubi_ray.runs.stored import StoredOffers
from ubi_ray.stages.cards import ROW
from ubi_ray.tables import outputs
from ubi_ray.tables.drivers import DriverColumns
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location

FILE = "offers.csv"
_DECIMALS = 8  # of a reward, so that the error of floating point does not show
EXPECTED_REWARD = "expected_reward"

_EXACT_DIGITS = 12  # a product of two decimals is true to this many, and the rest is float error
_SPOKEN_DIGITS = 3


def condition_columns(terms: OfferTerms | None) -> tuple[str, ...]:
    """Return the names of the columns that state what a driver must do to earn their stake."""
    if terms is None:
        return ()
    by_distance = ("usual_distance", "least_distance") if terms.per_distance else ()
    return ("usual_events", "target_events", *by_distance)


def conditions(drivers: pa.Table, terms: OfferTerms | None) -> dict[str, pa.Array]:
    """Return the `condition_columns` for some rows of a drivers table.

    They are blank for a driver with no usual rate.
    """
    if terms is None:
        return {}
    usual, distance = numbers(drivers, "usual_events"), numbers(drivers, "usual_distance")
    target = _to_digits(terms.target(usual), _EXACT_DIGITS)
    least = _to_digits(terms.least_distance * distance, _EXACT_DIGITS)
    return {
        name: pa.array(np.where(usual > 0, values, np.nan), from_pandas=True)
        for name, values in zip(
            condition_columns(terms), (usual, target, distance, least), strict=False
        )
    }


def particulars(
    table: pa.Table,
    drivers: Floats,
    first: Floats,
    filed: Filed | None,
    terms: OfferTerms | None,
    with_shares: bool,
) -> dict[str, Any]:
    """Return the columns of plan/ for some drivers' row of any card, and for any condition.

    `table` and `drivers` are their rows and their matrix, and `first` their first discounts.
    `with_shares` says that the table gives the shares of discounts that are earned.
    """
    columns: dict[str, Any] = {}
    if isinstance(filed, RateCard):
        columns[ROW] = 1 + filed.row_of(DriverColumns(table))
    columns |= conditions(table, terms)
    if terms or with_shares:
        columns[EXPECTED_REWARD] = problem.first_rewards(drivers, first)
    return columns


def first_bill(drivers: Floats, stakes: Floats, uncertainty: BillUncertainty) -> BillSums:
    """Return the sums over a drivers matrix's first offers, which have these `stakes`."""
    most, expected = stakes * drivers[problem.PREMIUM], problem.first_rewards(drivers, stakes)
    return bill.bill_sums(stakes, most, expected, most * drivers[problem.EARNED_BASE], uncertainty)


def bill_of(sums: BillSums, uncertainty: BillUncertainty, spend: float, lapse: float) -> Bill:
    """Return what some first offers may cost, given their sums and their expected `spend`."""
    low, high = bill.bill_range(sums, uncertainty, lapse)
    return Bill([min(low, spend), max(high, spend)], max(sums.most, spend))


@dataclass(frozen=True)
class OfferSheet:
    """The way from a run's plan/ to its offers.csv."""

    carried: CarriedColumns
    span: Span
    terms: OfferTerms | None

    @classmethod
    def of(cls, stored: StoredOffers) -> "OfferSheet":
        """Return the sheet of a finished run."""
        return cls(stored.carried, stored.span, stored.summary.offer)

    def write(self, folder: Location) -> None:
        """Write offers.csv from plan/: the first period's discounts, which alone are to be paid."""
        outputs.write_csv(map(self.rows, outputs.read_batches(folder / "plan")), folder / FILE)

    def rows(self, plan: pa.Table) -> pa.Table:
        """Return the rows of offers.csv for some rows of plan/."""
        columns = {
            "period": pa.repeat((self.span.periods or [1])[0], len(plan)),
            "premium": plan["premium"],
            "discount": plan["discount_1"],
            "reward": pc.round(pc.multiply(plan["premium"], plan["discount_1"]), _DECIMALS),
            "reason": plan["reason"],
            **({ROW: plan[ROW]} if ROW in plan.column_names else {}),
            **{name: plan[name] for name in condition_columns(self.terms)},
        }
        if EXPECTED_REWARD in plan.column_names:
            columns[EXPECTED_REWARD] = plan[EXPECTED_REWARD]
        if self.terms:
            columns["offer"] = _in_words(plan, self.terms)
        return outputs.with_columns(plan.select(self.carried.ids), columns)


def _in_words(plan: pa.Table, terms: OfferTerms) -> pa.Array:
    """Return each offer as a driver would be told it, or null where nothing is at stake.

    The target and the stake are rounded down and the least distance up, so that a driver who does
    as they are told gets at least what they were promised.
    """
    stake = numbers(plan, "discount_1")
    usual = _spoken(numbers(plan, "usual_events"), np.round, decimals=1)
    target = _spoken(numbers(plan, "target_events"), np.floor, decimals=1)
    footing = f" for each {UNIT_OF_DISTANCE:,.0f} of distance" if terms.per_distance else ""
    back = _spoken(100 * stake, np.floor, decimals=2)
    words = ["Cut your harsh events from ", usual, " to ", target, f"{footing}, and earn ", back]
    words.append("% back.")
    if terms.per_distance:
        least = numbers(plan, "least_distance", 0.0)
        distance = _spoken(least, np.ceil, decimals=0)
        rule = pc.binary_join_element_wise(
            " You must record a distance of at least ", distance, " in the period.", ""
        )
        words.append(pc.if_else(least > 0, rule, ""))
    return pc.if_else(stake > 0, pc.binary_join_element_wise(*words, ""), None)


def _spoken(values: Floats, rounding: Callable[[Floats], Floats], decimals: int) -> pa.Array:
    """Return numbers as text with so many `decimals` at most, or more if they are small."""
    scale = np.maximum(_scale(values, _SPOKEN_DIGITS), 10.0**decimals)
    rounded = rounding(_to_digits(values * scale, _EXACT_DIGITS)) / scale
    return pa.array(rounded, from_pandas=True).cast(pa.string())


def _to_digits(values: Floats, digits: int) -> Floats:
    """Return numbers rounded to so many significant digits."""
    scale = _scale(values, digits)
    return np.round(values * scale) / scale


def _scale(values: Floats, digits: int) -> Floats:
    """Return the power of ten that gives each number at least so many digits before the point."""
    magnitude = np.floor(np.log10(np.where(values > 0, values, 1.0)))
    return 10.0 ** (digits - 1 - magnitude).clip(0, 22)  # higher powers are not exact as floats
