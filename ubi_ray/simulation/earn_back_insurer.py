"""A simulated insurer whose discounts are stakes, which drivers earn in the year of the offer."""

from collections.abc import Callable

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import Driving
from ubi_ray.experiment.assignment import Participants
from ubi_ray.model.dynamics import Channel, Earning, dose
from ubi_ray.model.panel import Panel
from ubi_ray.pricing.constraints import bar_from_offers
from ubi_ray.programme.offers import OfferFit
from ubi_ray.response.history import Estimates
from ubi_ray.simulation.earn_back_worlds import EarnBackWorld
from ubi_ray.simulation.insurer import SimulatedInsurer, YearSums
from ubi_ray.simulation.population import Population
from ubi_ray.simulation.scenarios import Scenario

_FORECAST = ("earned_base", "earned_slope", "saturation")  # the columns that give an earned share


class EarnBackInsurer(SimulatedInsurer):
    """One shard's drivers under earn-back offers.

    Each year it first calls `prepare_offers`, and then `pay` with the stakes. Offers go to all who
    were in force in the year before, so one that goes to a driver who then leaves costs nothing.
    """

    world: EarnBackWorld
    estimates: Estimates  # of the drivers in force, from the latest `prepare_offers`

    def __init__(
        self,
        drivers: Population,
        scenario: Scenario,
        noise: float,
        seed: int,
        cap: float,
        expense_ratio: float,
    ) -> None:
        super().__init__(drivers, scenario, noise, seed, cap, expense_ratio)
        count = len(self.present)
        self._usual: Floats = np.full(count, np.nan)  # the rates that the next offers state
        self._forecast: dict[str, Floats] = {}  # for the drivers in force
        self._latest_rewards = np.zeros(count)  # as shares of premium
        self._driving: list[Driving] = []
        self._stated, self._earned = [self._usual], [self._usual]  # Year 0 has no offers.

    def begin(self) -> YearSums:
        self._record_driving()
        return super().begin()

    def offer_history(self) -> OfferHistory:
        """Return all drivers' recorded driving and past offers, laid out as their panel is."""
        driving = Driving(*np.stack(self._driving, axis=1))
        in_force = ~np.isnan([year["claimed"] for year in self._seen])
        offers = self._by_period(self._paid), np.array(self._earned), np.array(self._stated)
        return OfferHistory(driving, in_force, *offers)

    def prepare_offers(
        self,
        panel: Panel,
        history: OfferHistory,
        fit: OfferFit,
        estimate: Callable[[Panel], Estimates],
    ) -> None:
        """Fix the next offers' usual rates and forecast shares, and the `estimates` to plan on.

        `estimate` gives drivers' parameters before the fit of offers has reshaped them.
        """
        panel, history = panel.take(self.present), history.take(self.present)
        self.estimates, columns = fit.for_drivers(fit.response, panel, history, estimate(panel))
        columns = {"saturation": np.full(panel.drivers, fit.response.saturation)} | columns
        self._usual = self._for_everyone(columns["usual_events"])
        self._forecast = {name: columns[name] for name in _FORECAST}

    def participants(
        self, probability: Channel, severity: Channel, **optional: Floats | float
    ) -> Participants:
        """Return the drivers with their forecast shares. Those with no usual rate get no offer."""
        found = super().participants(probability, severity, **(optional | self._forecast))
        bar_from_offers(found.drivers, ~(self._usual[self.present] > 0))
        return found

    def pay(self, paid: Floats, design: tuple[Floats, Floats] | None = None) -> YearSums:
        """Offer the stakes `paid`, run their year, pay what is earned, and return the sums.

        Drivers renew before the year starts, by the reward that they got in the year before.
        """
        stakes = self._for_everyone(paid)
        arms = self._for_everyone(np.array(design)) if design else None
        expected = self._expected_rewards(paid) if paid.any() else 0.0
        self.world.offer(stakes, self._usual)
        renewed, kept = self._renew(self._latest_rewards)
        stakes, events = stakes * self.present, self.world.events
        self._paid.append(stakes)
        if arms is not None:
            self._designs.append(arms * self.present)
        earned = events.terms.earned(self._record_driving(), self._usual, events.distance)
        self._stated.append(np.where(stakes > 0, self._usual, np.nan))
        self._earned.append(np.where(stakes > 0, earned, np.nan))
        self._latest_rewards = stakes * earned
        rewards, most = np.array([self._latest_rewards, stakes]) @ self.premium
        sums = self._observe(rewards, renewed, kept)
        return sums._replace(expected_rewards=expected, stakes=most)

    def _expected_rewards(self, stakes: Floats) -> float:
        """Return the forecast of what these stakes of the drivers in force will cost, in money."""
        base, slope, saturation = (self._forecast[name] for name in _FORECAST)
        shares = Earning(base, slope).share(dose(stakes, saturation))
        return float((stakes * shares) @ self.premium[self.present])

    def _record_driving(self) -> Driving:
        """Record and return the present period's driving, which is 0 for those who have left."""
        driving = self.world.events.driving(self.world.recorded(len(self._driving)))
        self._driving.append(Driving(*(each * self.present for each in driving)))
        return self._driving[-1]

    def _by_period(self, years: list[Floats]) -> Floats:
        """Return each year's offers in the period that they were for. Period 0 had none."""
        return np.roll(super()._by_period(years), 1, axis=-2)
