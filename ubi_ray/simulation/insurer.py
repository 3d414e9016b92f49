"""A simulated insurer, which pays discounts year by year and keeps its records."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.experiment.assignment import Participants
from ubi_ray.model import objective
from ubi_ray.model.dynamics import Channel
from ubi_ray.model.panel import Panel
from ubi_ray.pricing import problem
from ubi_ray.risk.trained import Feature
from ubi_ray.simulation import worlds
from ubi_ray.simulation.population import Population
from ubi_ray.simulation.scenarios import Scenario
from ubi_ray.tables import hints


class YearSums(NamedTuple):
    """A year's rewards, and the expected claims, premium and drivers of the year that follows.

    The last two are for earn-back offers alone: the insurer's forecast of the rewards, and the
    stakes of the drivers in force, in money.
    """

    claims: float
    predicted_claims: float
    rewards: float
    premium_kept: float
    claimants: float
    in_force: float
    expected_rewards: float = 0.0
    stakes: float = 0.0


class SimulatedInsurer:
    """One shard's drivers in their world, with their history so far.

    Arrays that are passed in or returned cover only the drivers in force, in their first order.
    """

    def __init__(
        self,
        drivers: Population,
        scenario: Scenario,
        noise: float,
        seed: int,
        cap: float,
        expense_ratio: float,
    ) -> None:
        self.number, self._draw = drivers.number, drivers.draws(seed)
        self.premium = scenario.premiums(drivers.premium, self._draw)
        self.world = drivers.world(scenario, noise, seed)
        self.retention = scenario.retention(drivers.retention)
        self.present = np.ones(len(self.premium), bool)
        self._anyway = self.present  # who would be in force had there been no discounts
        self._limits = drivers.floor, np.minimum(drivers.cap, cap)
        self._expense_ratio, self._segment_feature = (
            expense_ratio,
            scenario.segment_feature(self._draw),
        )
        features = (
            *drivers.features,
            *[Feature("unresponsive_segment")] * len(self._segment_feature),
        )
        # As in a real history, sex has no say in who responds or who leaves.
        self._features = {
            place: each
            for place, each in enumerate(features)
            if not hints.is_protected(each.name, each.labels or ())
        }
        self._seen: list[dict[str, Floats]] = []
        self._paid: list[Floats] = []
        self._designs: list[Floats] = []  # the arms and their propensities

    def begin(self) -> YearSums:
        """Observe period 0, which follows no discount, and return its sums."""
        return self._observe(0.0, 1.0 * self.present, 0.0)

    def pay(self, paid: Floats, design: tuple[Floats, Floats] | None = None) -> YearSums:
        """Pay discounts, draw who renews, observe the next period, and return the sums.

        `design` is the arms and propensities of any experiment that assigned the discounts.
        """
        discounts = self._for_everyone(paid)
        self._paid.append(discounts)
        if design:
            self._designs.append(self._for_everyone(np.array(design)))
        self.world.conduct.advance(discounts)
        return self._observe(float(discounts @ self.premium), *self._renew(discounts))

    def _renew(self, discounts: Floats) -> tuple[Floats, float]:
        """Draw who renews after these discounts. Return their chances, and the premium kept."""
        renewed = self.present * self.retention.renewal(discounts)
        anyway = self._anyway * self.retention.renewal(0 * discounts)
        kept = objective.premium_kept(self.premium, self._expense_ratio, renewed, anyway)
        luck = self._draw(f"renewal {len(self._seen)}")
        self.present, self._anyway = luck < renewed, luck < anyway
        return renewed, float(kept.sum())

    def _for_everyone(self, values: Floats) -> Floats:
        """Return values of the drivers in force with zeros put in for those who have left."""
        whole = np.zeros((*values.shape[:-1], len(self.present)))
        whole[..., self.present] = values
        return whole

    def _observe(self, rewards: float, renewed: Floats, kept: float) -> YearSums:
        """Record a new period, and return its sums. `renewed` is each driver's chance to stay."""
        period, truth = len(self._seen), self.world.truth()
        scores, features = self.world.observe(period), self.world.features(period)
        claimed, amounts = worlds.claims(truth, period, self._draw)
        features = np.vstack([features, self._segment_feature])[list(self._features)]
        seen = {"scores": scores, "claimed": claimed, "amounts": amounts, "features": features}
        self._seen.append({name: np.where(self.present, a, np.nan) for name, a in seen.items()})
        claims, predicted = (
            objective.period_cost(0.0, 0.0, chance, severity, 0.0, renewed).sum()
            for chance, severity in (truth, scores)
        )
        return YearSums(claims, predicted, rewards, kept, renewed @ truth[0], renewed.sum())

    def _by_period(self, years: list[Floats]) -> Floats:
        """Return each year's offers in the period before the one that they acted on.

        The result has shape (..., periods, drivers), and the latest period has no offers yet.
        """
        blank = 0 * years[0] if years else np.zeros(len(self.present))
        return np.stack([*years, blank], axis=-2)

    def panel(self) -> Panel:
        """Return all drivers' history so far."""
        known = {n: np.stack([year[n] for year in self._seen], axis=-2) for n in self._seen[0]}
        if self._designs:
            known["arms"], known["propensities"] = self._by_period(self._designs)
        features = self._features.values()
        return Panel.of(
            self._draw("sample"),
            ~np.isnan(known["claimed"]),
            self._by_period(self._paid),
            harsh=known["features"][[each.harsh for each in features]].astype(float),
            harsh_names=tuple(each.name for each in features if each.harsh),
            feature_names=tuple(each.name for each in features),
            categories=tuple(each.labels for each in features),
            **known,
        )

    def latest_scores(self) -> Floats:
        """Return the latest scored probability and severity, as (2, drivers)."""
        return self._seen[-1]["scores"][:, self.present]

    def participants(
        self, probability: Channel, severity: Channel, **optional: Floats | float
    ) -> Participants:
        """Return the drivers in force with the parameters that a strategy believes them to have."""
        here, terms = self.present, problem.Terms.of(1)
        floor, cap = (limit[here] for limit in self._limits)
        drivers = problem.assemble(
            self.premium[here], probability, severity, floor, cap, terms, **optional
        )
        return Participants(drivers, lambda purpose: self._draw(purpose)[here])
