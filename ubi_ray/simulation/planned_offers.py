"""A real run's first offers, as the drivers of a simulated book hear of them."""

from dataclasses import dataclass
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.simulation.book import Book, Offers, month_number
from ubi_ray.tables import outputs, periods
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class PlannedOffers:
    """The `terms` of the offers for some `months`, and the columns of the plan that state them.

    `name` is what messages call the run.
    """

    name: str
    months: range
    terms: OfferTerms | None
    plan: pa.Table

    @classmethod
    def read(
        cls, name: str, period: int | str | None, terms: OfferTerms | None, plan: Location
    ) -> "PlannedOffers":
        """Return the offers in a run's plan/, which are for the `period` with this label."""
        if period is None or (edges := periods.calendar([str(period)], None).edges) is None:
            raise InputError(
                f"{name}: does not record the calendar period of its offers. Name a run of "
                "reprice on the sample's files."
            )
        days = (date.fromordinal(int(edge)) for edge in edges)
        months = range(*(month_number(day.year, day.month) for day in days))
        columns = ["driver_id", "premium", "discount_1", *(["usual_events"] if terms else [])]
        rows = pa.concat_tables(batch.select(columns) for batch in outputs.read_batches(plan))
        return cls(name, months, terms, rows)

    def to(self, book: Book) -> Offers:
        """Return the offers to some drivers. One who is not in the plan has no stake."""
        own = self.plan.take(pc.index_in(pa.array(book.ids), self.plan["driver_id"]))
        return Offers(self.terms, numbers(own, "discount_1", 0.0), numbers(own, "usual_events"))
