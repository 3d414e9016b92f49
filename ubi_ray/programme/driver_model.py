"""All that was learnt from a book that gives any one driver their row of a drivers table.

`estimate` applies it to the book, and stores it. `quote` applies it to drivers who come later. So
the names and order of its fields, and of all the fields within them, are stored keys.
"""

from dataclasses import dataclass, replace

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.lapse.basis import LapseRule
from ubi_ray.model.dynamics import CHANNELS, channel_columns
from ubi_ray.model.panel import Panel
from ubi_ray.programme.offers import OfferModel
from ubi_ray.response.estimators import Pooled
from ubi_ray.response.fit import ResponseModel
from ubi_ray.response.history import Estimates


@dataclass(frozen=True)
class DriverModel:
    """The rules for a driver's risk, response, lapses and earn-back offer.

    Attributes:
        level: The factors on scored probability and severity, from `LatestLevel.planned`.
        offers: It is None if discounts have no condition.
    """

    response: ResponseModel
    lapses: LapseRule
    level: tuple[float, float]
    offers: OfferModel | None = None

    def estimates(self, panel: Panel, advance: bool = False) -> Estimates:
        """Return `ResponseModel.estimates`, with risks at the level of claims to plan on."""
        found, factors = self.response.estimates(panel, advance), np.array([self.level]).T
        return found._replace(state=factors * found.state, baseline=factors * found.baseline)

    def lapse_columns(self, panel: Panel) -> dict[str, Floats]:
        """Return a drivers table's columns on lapses. Only covered drivers have a response."""
        columns = self.lapses.columns(panel)
        if "lapse_response" in columns:
            columns["lapse_response"] *= self.response.coverage.covers(panel)
        return columns

    def columns(
        self, panel: Panel, history: OfferHistory | None, after_latest: bool
    ) -> dict[str, Floats]:
        """Return a drivers table's columns of parameters, for a panel and its `history` of offers.

        `after_latest` says whether the plan starts in the period after the panel's latest.
        """
        fit = self.response
        # The latest discounts have yet to act, unless they acted in their own period.
        found = self.estimates(panel, after_latest and fit.dosing.timing == "next")
        columns: dict[str, Floats] = {}
        of_offers: dict[str, Floats] = {}
        if self.offers and history:
            found, of_offers = self.offers.for_drivers(fit, panel, history, found)
        for name, channel in zip(CHANNELS, found.channels(), strict=True):
            columns |= zip(channel_columns(name), map(np.ascontiguousarray, channel), strict=True)
        if fit.method == "pooled":
            columns |= {f"{n}_response_sd": found.response_sd[k] for k, n in enumerate(CHANNELS)}
        if fit.saturation:
            columns["saturation"] = np.full(panel.drivers, fit.saturation)
        if fit.habituation:
            columns["habituation"] = np.full(panel.drivers, fit.habituation)
        return columns | self.lapse_columns(panel) | of_offers

    def on_periods(self, places: Ints) -> "DriverModel":
        """Return the model for new drivers, whose periods are like those at `places` in its own.

        They were in none of the book's trials.
        """

        def moved(place: int) -> int:
            """Return the last of the new periods that is no later than one of the book's."""
            return max(int(np.searchsorted(places, place, side="right")) - 1, 0)

        response, offers, coverage = self.response, self.offers, self.response.coverage
        if coverage.counted_in is not None:
            coverage = replace(coverage, counted_in=moved(coverage.counted_in))
        if coverage.counterparts:
            coverage = replace(coverage, counterparts=replace(coverage.counterparts, trials=None))
        response = replace(response, coverage=coverage)
        if isinstance(pooled := response.estimator, Pooled):
            prior = pooled.fit.model._replace(drift=pooled.fit.model.drift.take(places, axis=1))
            response = replace(
                response, estimator=replace(pooled, fit=replace(pooled.fit, model=prior))
            )
        if offers:
            known = offers.shares.credibility
            levels = tuple(known.levels[place] for place in places)
            known = replace(known, levels=levels, latest=moved(known.latest))
            offers = replace(offers, shares=replace(offers.shares, credibility=known))
        return replace(self, response=response, offers=offers)
