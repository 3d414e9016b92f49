"""Laying out policy rows by period and driver, as the estimators read them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints, Keys
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import Driving, OfferTerms
from ubi_ray.model.panel import Panel
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.stages.driving import total_driving
from ubi_ray.tables import ids
from ubi_ray.tables.policies import Rows

WINDOW = 48  # the most recent periods, which are all that is learnt from


class Grid(NamedTuple):
    """Some `rows` on a grid of so many `periods`, the first of which is at place `skipped`."""

    rows: Rows
    skipped: int
    periods: int

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of drivers."""
        return self.periods, self.rows.drivers.max(initial=-1) + 1

    def cells(self, rows: Rows) -> Ints:
        """Return each row's place in the flattened grid, which is negative before its periods."""
        return (rows.places - self.skipped) * self.shape[1] + rows.drivers

    def spread(self, values: Any, blank: Any = np.nan) -> Any:
        """Return an array of shape (..., rows) laid out as (..., periods, drivers)."""
        recent = np.flatnonzero((cells := self.cells(self.rows)) >= 0)
        grid = np.full((*values.shape[:-1], np.prod(self.shape)), blank, values.dtype)
        grid[..., cells[recent]] = values[..., recent]
        return grid.reshape(*values.shape[:-1], *self.shape)

    def panel(
        self, keys: Keys, seed: int, paid: Floats, features: Sequence[Feature], **known: Any
    ) -> Panel:
        """Return the rows' panel, given each one's driver's key and the discount that was `paid`.

        `known` holds any other fields of the panel, already spread.
        """
        table, of_drivers = self.rows.table, np.zeros(self.shape[1], np.uint64)
        of_drivers[self.rows.drivers] = keys
        if features:
            known["features"] = self.spread(model_folder.encode(table, features).T)
            # Effects are measured on the events themselves, since a shrunk rate understates them.
            counted = [feature.by_period for feature in features if feature.harsh]
            known["harsh"] = self.spread(model_folder.encode(table, counted).T)
            known["feature_names"] = tuple(f.name for f in features)
            known["harsh_names"] = tuple(f.name for f in features if f.harsh)
            known["categories"] = tuple(f.labels for f in features)
        present, discounts = self.spread(np.ones(len(paid), bool), False), np.nan_to_num(paid)
        random_keys = ids.draws(of_drivers, seed, "sample")
        return Panel.of(random_keys, present, self.spread(discounts, 0.0), **known)

    def offer_history(self, parts: Rows, panel: Panel, terms: OfferTerms) -> OfferHistory:
        """Return the driving and the offers that the table records, beside the rows' `panel`.

        `parts` are the rows as they were before those of a split period were joined.
        """
        totals = total_driving(parts, terms, self.cells(parts), panel.present.size)
        driving = Driving(*(each.reshape(self.shape) for each in totals))
        earned, stated = self.spread(self.rows.numbers("earned")), np.full(self.shape, np.nan)
        return OfferHistory(driving, panel.present, panel.discounts, earned, stated)
