"""Signs that a table is not the finished driving of the drivers who had the offers.

None of this changes what anyone is owed. Every threshold here is a judgement.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.earnback.terms import Driving
from ubi_ray.errors import InputError
from ubi_ray.runs.stored import StoredOffers
from ubi_ray.stages.driving import Parts
from ubi_ray.stages.records import ROUNDED_DISCOUNT, OfferPeriod
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.staging import numbers

# Shares that have data: of the offers whose drivers are in the table, and of all the offers.
_HARDLY_ANY, _TOO_FEW = 0.1, 0.7
# A book's events, and its distance, as shares of the usual. At a cut of 30%, a fall of 15% pays
# half of every stake. A mix-up of miles and kilometres falls outside the second range.
_USUAL_EVENTS, _USUAL_DISTANCE = (0.85, 1.4), (0.7, 1.4)
_ENOUGH = 20  # drivers from whom to judge a book
_STANDARD_ERRORS = 3
_WHOLE = 0.9  # the least exposure that passes for a whole period
_REPRICED = 1.25  # a premium that moved by more than this factor is hardly the same policy's


class Comparison(NamedTuple):
    """Sums over some drivers of what was recorded, against what is usual for them."""

    drivers: int
    recorded: float
    usual: float
    squares: float  # of the differences

    @classmethod
    def of(cls, recorded: Floats, usual: Floats) -> "Comparison":
        """Return the sums over the drivers who have a usual amount above 0."""
        recorded, usual = recorded[usual > 0], usual[usual > 0]
        return cls(len(usual), recorded.sum(), usual.sum(), ((recorded - usual) ** 2).sum())

    def ratio_outside(self, low: float, high: float) -> float | None:
        """Return recorded over usual if it is outside a range and chance cannot explain that."""
        if abs(self.recorded - self.usual) <= _STANDARD_ERRORS * np.sqrt(self.squares):
            return None
        return None if low <= (ratio := self.recorded / self.usual) <= high else ratio


class Signs(NamedTuple):
    """Counts and sums over one bucket's drivers, which add up over buckets."""

    offers: int
    present: int  # of those with an offer
    with_data: int  # of those with an offer
    whole_periods: int  # of those with data
    other_discounts: int  # drivers whose discount in the table is not the offer's
    with_premiums: int
    other_premiums: int
    parts: Ints  # the fields of `Parts`
    comparisons: Floats  # a `Comparison` in each row: events with no offer, with one, and distance


def gather(
    plan: pa.Table, rows: Rows, owners: Ints, driving: Driving, period: OfferPeriod
) -> Signs:
    """Return one bucket's signs. `owners` is the index in `plan` of each row's driver, or -1."""
    terms, discount, has_data = period.terms, numbers(plan, "discount_1"), driving.exposure > 0
    offered, known = discount > 0, owners >= 0
    whose = owners[known]
    differs = np.abs(rows.numbers("discount")[known] - discount[whose]) > ROUNDED_DISCOUNT
    # A split row's premium may be for its own days only.
    ratios = (rows.numbers("premium")[known] / numbers(plan, "premium")[whose])[
        rows.exposure[known] >= _WHOLE
    ]
    ratios = ratios[ratios > 0]
    moves = np.abs(np.log(ratios / np.median(ratios))) if len(ratios) else ratios
    comparisons, parts = np.zeros((3, len(Comparison._fields))), Parts()
    if terms:
        usual = numbers(plan, "usual_events") * terms.volume(driving)
        comparisons[:] = [
            Comparison.of(driving.events[~offered], usual[~offered]),
            Comparison.of(driving.events[offered], usual[offered]),
            Comparison.of(driving.distance, numbers(plan, "usual_distance") * driving.exposure),
        ]
        parts = Parts.of(rows, terms, owners)
    return Signs(
        int(offered.sum()),
        int(offered[np.unique(whose)].sum()),
        int((offered & has_data).sum()),
        int((offered & (driving.exposure >= _WHOLE)).sum()),
        len(np.unique(whose[differs])),
        len(moves),
        int((moves > np.log(_REPRICED)).sum()),
        np.array(parts),
        comparisons,
    )


def refuse_if_hardly_anyone(signs: Signs, period: OfferPeriod) -> None:
    """Raise InputError if no driver with an offer is in the table, or hardly any there has data."""
    if signs.offers and signs.with_data <= _HARDLY_ANY * signs.present:
        raise InputError(
            f"{period.policies.staged.source.name}: has data in period {period.label} for "
            f"{signs.with_data:,} of the {signs.offers:,} drivers with an offer. It is another "
            "book, or its ids are written another way, or that period's driving is not loaded yet."
        )


def in_words(signs: Signs, period: OfferPeriod, stored: StoredOffers) -> list[str]:
    """Return a sentence or two on each thing to look into before anyone is paid."""
    layout, as_read = period.policies.staged.layout, stored.summary.as_read
    run_exposure = as_read.roles.get("exposure") if as_read else None
    doubts = {
        f"The table has no period column, so all its rows are taken to be of {period.label}.": (
            "period" not in layout and stored.first_period is not None
        ),
        f"The run read the time on cover from {run_exposure!r}. This table has no exposure, so "
        "every row is paid as a whole period.": run_exposure and "exposure" not in layout,
        f"{signs.offers - signs.with_data:,} of the {signs.offers:,} drivers with an offer have no "
        "data, and earn nothing. Check that the table is whole.": (
            signs.with_data < _TOO_FEW * signs.offers
        ),
        "No driver with an offer has a whole period on cover, so the period looks unfinished. Only "
        "the part so far is paid.": signs.with_data >= _ENOUGH and not signs.whole_periods,
        f"For {signs.other_discounts:,} drivers, the table's {layout.name_of('discount')!r} in "
        f"period {period.label} differs from the offer. They are settled on the offer.": (
            signs.other_discounts
        ),
        "Most drivers' premiums are far from those of their offers, even allowing for a general "
        "revision. Check that this is not another book with the same ids.": (
            signs.with_premiums >= _ENOUGH and signs.other_premiums > signs.with_premiums / 3
        ),
        "Most drivers with several rows have the same harsh events on each. The rows were added "
        "up, so if each holds the whole period's count, those drivers are underpaid.": (
            Parts(*signs.parts).may_be_copies
        ),
    }
    return [*_of_scale(signs, period), *(text for text, holds in doubts.items() if holds)]


def _of_scale(signs: Signs, period: OfferPeriod) -> list[str]:
    """Return the doubts that the book's events or distance are far from the usual."""
    if period.terms is None:
        return []
    unoffered, offered, distance = (Comparison(*row) for row in signs.comparisons)
    (low, high), whom, compared, said = _USUAL_EVENTS, "Drivers with no offer", unoffered, []
    if unoffered.drivers < _ENOUGH:  # A fall is then in doubt only if it is well past the target.
        low, whom, compared = low * (1 - period.terms.cut), "The drivers", offered
    if (ratio := compared.ratio_outside(low, high)) is not None:
        looks, paid = (
            ("unfinished or wrongly scaled", "high") if ratio < 1 else ("wrongly scaled", "low")
        )
        said.append(
            f"{whom} show {ratio:.0%} of their usual harsh events, so the period looks {looks}, "
            f"and the rewards may be too {paid}. Check the counts and the exposure."
        )
    if (ratio := distance.ratio_outside(*_USUAL_DISTANCE)) is not None:
        said.append(
            f"The drivers recorded {ratio:.0%} of their usual distance, so the period looks "
            "unfinished, or the distance is in another unit."
        )
    return said
