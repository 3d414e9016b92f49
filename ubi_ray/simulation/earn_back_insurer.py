"""A simulated insurer whose discounts are stakes, which drivers earn in the year of the offer."""

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import Driving
from ubi_ray.experiment.assignment import Participants
from ubi_ray.model.dynamics import Channel, Earning, dose
from ubi_ray.model.panel import Panel
from ubi_ray.pricing.problem import FLOOR, SEGMENT
from ubi_ray.programme.offers import OfferFit
from ubi_ray.simulation.earn_back_worlds import EarnBackWorld
from ubi_ray.simulation.insurer import SimulatedInsurer, YearSums
from ubi_ray.simulation.population import Population
from ubi_ray.simulation.scenarios import Scenario


class EarnBackInsurer(SimulatedInsurer):
    """One shard's drivers under earn-back offers.

    Each year it first calls `set_usual_rates`, and then `pay` with the stakes. Offers go to all who
    were in force in the year before, so one that goes to a driver who then leaves costs nothing.
    """

    world: EarnBackWorld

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
        self._usual, self._saturation = np.full(count, np.nan), 0.0  # for the next offers
        self._earning: Floats = np.zeros((2, count))  # the forecast shares' bases and slopes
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

    def set_usual_rates(self, panel: Panel, history: OfferHistory, fit: OfferFit) -> None:
        """Fix the usual rates that the next offers state, and the shares that are forecast."""
        columns = fit.columns(panel.take(self.present), history.take(self.present))
        self._usual = self._for_everyone(columns["usual_events"])
        self._earning = self._for_everyone(
            np.array([columns["earned_base"], columns["earned_slope"]])
        )
        self._saturation = fit.response.saturation

    def participants(
        self, probability: Channel, severity: Channel, **optional: Floats | float
    ) -> Participants:
        """Return the drivers with their forecast shares. Those with no usual rate get no offer."""
        base, slope = self._earning[:, self.present]
        found = super().participants(
            probability, severity, earned_base=base, earned_slope=slope, **optional
        )
        found.drivers[FLOOR:SEGMENT, ~(self._usual[self.present] > 0)] = 0.0
        return found

    def pay(self, paid: Floats, design: tuple[Floats, Floats] | None = None) -> YearSums:
        """Offer the stakes `paid`, run their year, pay what is earned, and return the sums.

        Drivers renew before the year starts, by the reward that they got in the year before.
        """
        stakes = self._for_everyone(paid)
        arms = self._for_everyone(np.array(design)) if design else None
        forecast = stakes * Earning(*self._earning).share(dose(stakes, self._saturation))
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
        rewards, expected, most = np.array([self._latest_rewards, forecast, stakes]) @ self.premium
        sums = self._observe(rewards, renewed, kept)
        return sums._replace(expected_rewards=expected, stakes=most)

    def _record_driving(self) -> Driving:
        """Record and return the present period's driving, which is 0 for those who have left."""
        driving = self.world.events.driving(self.world.recorded(len(self._driving)))
        self._driving.append(Driving(*(each * self.present for each in driving)))
        return self._driving[-1]

    def _by_period(self, years: list[Floats]) -> Floats:
        """Return each year's offers in the period that they were for. Period 0 had none."""
        return np.roll(super()._by_period(years), 1, axis=-2)
