"""What a plan's earn-back offers may cost: the first bill's range, and the doubt in later ones."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.earnback import bill
from ubi_ray.earnback.bill import BillSums, BillUncertainty
from ubi_ray.model.dynamics import habituated_doses
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.problem import Terms
from ubi_ray.pricing.saving_interval import ExtraRewards
from ubi_ray.runs.sections import Bill
from ubi_ray.stages import offers


class Billing(NamedTuple):
    """The first bill, and how far rewards may be out in the `first` period and the `whole` plan."""

    bill: Bill
    first: ExtraRewards
    whole: ExtraRewards


class _LaterSums(NamedTuple):
    """Sums over all of a plan's periods, at present value. They add up over drivers."""

    rewards: float
    lingering: float  # what would be paid besides, for the effect that earlier offers leave


def forecast(
    books: Sharded[Book], uncertainty: BillUncertainty, spend: float, lapse: float
) -> Billing:
    """Return what the books' plan may cost, given its first period's expected `spend`."""
    chunks = [each for shard in books.map(_sums, uncertainty) for each in shard]
    first, later = add_up([each for each, _ in chunks]), add_up([each for _, each in chunks])
    relative_error = (
        bill.forecast_error(first, uncertainty) / spend if spend else uncertainty.model_error
    )
    return Billing(
        offers.bill_of(first, uncertainty, spend, lapse),
        ExtraRewards(0.0, relative_error * spend),
        ExtraRewards(later.lingering, relative_error * later.rewards),
    )


def _sums(book: Book, uncertainty: BillUncertainty) -> list[tuple[BillSums, _LaterSums]]:
    """Return the sums for each chunk of a shard's drivers."""
    return [_of_chunk(drivers, plan, book.terms, uncertainty) for _, drivers, plan in book.chunks()]


def _of_chunk(
    drivers: Floats, plan: Floats, terms: Terms, uncertainty: BillUncertainty
) -> tuple[BillSums, _LaterSums]:
    """Return some drivers' sums for the first period, and for the whole plan."""
    ledger, earning = problem.ledger(drivers, plan, terms), problem.earning(drivers)
    stakes = ledger.in_force * plan * drivers[problem.PREMIUM]
    first = offers.first_bill(drivers, plan[0], uncertainty)
    doses = np.array(
        habituated_doses(plan, drivers[problem.SATURATION], drivers[problem.HABITUATION])
    )
    for period in range(1, len(doses)):
        doses[period] += problem.channels(drivers)[0].persistence * doses[period - 1]
    sums = (
        terms.weights @ each.sum(axis=1) for each in (ledger.rewards, stakes * earning.share(doses))
    )
    planned, with_lingering = map(float, sums)
    return first, _LaterSums(planned, with_lingering - planned)
