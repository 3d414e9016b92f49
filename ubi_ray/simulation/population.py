"""The drivers of a simulation as one shard holds them, from a drivers table or a policy table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute.arrays import Floats, Ints, Keys
from ubi_ray.earnback.terms import LEAST_DISTANCE, UNIT_OF_DISTANCE, OfferTerms
from ubi_ray.model.dynamics import CHANNELS, Channel, Retention, channel_columns
from ubi_ray.pricing.constraints import OPTIONAL_PARAMETERS
from ubi_ray.risk.event_counts import Moments
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.simulation import built_in
from ubi_ray.simulation.earn_back_worlds import ProportionalWorld, ScoredEventsWorld
from ubi_ray.simulation.events import HarshEvents
from ubi_ray.simulation.scenarios import Scenario
from ubi_ray.simulation.worlds import DirectWorld, Draw, TelematicsWorld, World
from ubi_ray.tables import ids, outputs, schema
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import KEY, numbers
from ubi_ray.tables.storage import Location

_DIRECT_EVENTS = "harsh_events"  # the name of the one count that the direct world records


@dataclass(frozen=True)
class Scored:
    """Drivers whose features a model scores."""

    model: StoredModel
    matrix: Floats
    folds: Ints
    severity: float | None
    true_features: dict[str, Floats] | None  # of the built-in portfolio, whose true risk is known

    @property
    def harsh(self) -> list[bool]:
        """Whether each feature holds harsh events."""
        return [feature.harsh for feature in self.model.design.features]

    def with_events(self, events: Floats) -> Floats:
        """Return the (drivers, features) matrix with these (kinds, drivers) harsh events."""
        matrix = self.matrix.copy()
        matrix[:, self.harsh] = events.T
        return matrix

    def measured(self, level: Floats) -> Floats:
        """Return the (drivers, features) matrix with each driver's harsh events times `level`."""
        return self.with_events(self.matrix[:, self.harsh].T * level)

    def score(self, matrix: Floats) -> Floats:
        """Return the model's probability and severity for such a matrix, as (2, drivers)."""
        probability, severity = self.model.load().risk.score(matrix, self.folds)
        return np.array([probability, np.nan_to_num(severity, nan=self.severity or 0.0)])

    def scores(self, level: Floats) -> Floats:
        """Return the model's probability and severity at those levels, as (2, drivers)."""
        return self.score(self.measured(level))

    def true_risk(self, level: Floats) -> Floats:
        """Return the true probability and severity at those levels, or if unknown the scores."""
        if (usual := self.true_features) is None:
            return self.scores(level)
        return np.array(
            built_in.true_risk(
                usual | {name: usual[name] * level for name in built_in.HARSH_EVENTS}
            )
        )


class Population(NamedTuple):
    """One shard's drivers before any scenario is applied. Each array is over drivers."""

    number: int  # of the shard
    keys: Keys
    premium: Floats
    risk: Scored | dict[str, Channel]
    floor: Floats
    cap: Floats
    saturation: Floats
    habituation: Floats
    retention: Retention
    events: HarshEvents | None = None  # None unless discounts must be earned

    @property
    def features(self) -> tuple[Feature, ...]:
        if isinstance(self.risk, Scored):
            return self.risk.model.design.features
        return (Feature(_DIRECT_EVENTS, harsh=True),) if self.events else ()

    def draws(self, seed: int) -> Draw:
        """Return a source of uniform numbers that depend on the driver and the seed alone."""
        return partial(ids.draws, self.keys, seed)

    def world(self, scenario: Scenario, noise: float, seed: int) -> World:
        """Return a new world of these drivers: a telematics one if a model scores them."""
        draw, risk, curves = self.draws(seed), self.risk, (self.saturation, self.habituation)
        level, events = Channel(*np.ones((4, len(self.keys)))), self.events
        if isinstance(risk, Scored):
            conduct = scenario.conduct({"harsh events": level}, *curves, draw)
            if events is None:
                seen = risk.scores, risk.measured
                return TelematicsWorld(conduct, risk.true_risk, *seen, noise, draw)
            scoring = risk.with_events, risk.score
            return ScoredEventsWorld(conduct, events, risk.true_risk, noise, draw, *scoring)
        if events is None:
            return DirectWorld(scenario.conduct(risk, *curves, draw), noise, draw)
        # Events carry the whole fall in claims, so their response is the sum of the channels'.
        probability, severity = (risk[name] for name in CHANNELS)
        level = level._replace(
            response=probability.response + severity.response, persistence=probability.persistence
        )
        conduct = scenario.conduct({"harsh events": level}, *curves, draw)
        true_risk = partial(_in_proportion, probability.state, severity.state)
        return ProportionalWorld(conduct, events, true_risk, noise, draw)


def _in_proportion(probability: Floats, severity: Floats, level: Floats) -> Floats:
    """Return the (2, drivers) risk of drivers whose probability follows their level of events."""
    return np.array([probability * level, severity])


def _by_key(table: pa.Table, keys: Keys) -> tuple[pa.Table, Keys]:
    """Return drivers and their keys in the order of the keys, as a real plan takes them."""
    order = np.argsort(keys)
    return table.take(order), keys[order]


def _population(
    shard_id: ShardId,
    table: pa.Table,
    keys: Keys,
    premium: Floats,
    risk: Scored | dict[str, Channel],
) -> Population:
    """Return the population with the limits, curves and lapses that a table gives."""
    limits = numbers(table, "min_discount", 0.0), numbers(table, "max_discount", 1.0)
    saturation, habituation, *leaving = (numbers(table, name, 0.0) for name in OPTIONAL_PARAMETERS)
    return Population(
        shard_id.number, keys, premium, risk, *limits, saturation, habituation, Retention(*leaving)
    )


def from_drivers(shard_id: ShardId, folder: Location, cut: float | None) -> Population:
    """Return a shard's drivers from a checked drivers table, which gives their true risk.

    With the `cut` of earn-back offers, the table's usual rates of events are the true ones.
    """
    table = outputs.read_part(folder, shard_id.number)
    table, keys = _by_key(table, ids.hashes(table["driver_id"]))
    channels = {
        name: Channel(*(numbers(table, column) for column in channel_columns(name)))
        for name in CHANNELS
    }
    found = _population(shard_id, table, keys, numbers(table, "premium"), channels)
    if cut is None:
        return found
    per_distance, names = "usual_distance" in table.column_names, (_DIRECT_EVENTS,)
    distance = numbers(table, "usual_distance") if per_distance else np.zeros(len(table))
    means = numbers(table, "usual_events") * (distance / UNIT_OF_DISTANCE if per_distance else 1)
    terms = OfferTerms(cut, per_distance, LEAST_DISTANCE, names, ())
    return found._replace(events=HarshEvents(terms, names, means[None], np.ones(1, bool), distance))


def from_policies(
    shard_id: ShardId,
    policies: Policies,
    model: StoredModel,
    premium: float | None,
    severity: float | None,
    simulated: bool,
    terms: OfferTerms | None,
) -> Population:
    """Return a shard's drivers from the latest period of a policy table, to be scored by `model`.

    `premium` and `severity` stand in where the table has none. If the table is the built-in
    `simulated` portfolio, its true risk is known. With the `terms` of earn-back offers, the latest
    period's harsh events are each driver's true means.
    """
    rows = policies.rows(shard_id.number, features=True)
    table = rows.table
    if terms and terms.per_distance:
        distances = pa.array(_whole_period_distances(policies, shard_id.number)[rows.drivers])
        table = table.set_column(table.column_names.index("distance"), "distance", distances)
    table = table.filter(pa.array(rows.priced))
    table, keys = _by_key(table, table[KEY].to_numpy())
    matrix = model_folder.encode(table, model.design.features)
    features = None
    if simulated:
        features = {name: table[schema.FEATURE + name].to_numpy() for name in built_in.RISK_FACTORS}
    folds = model.load().folds(keys if model.by_id else model_folder.fingerprints(matrix))
    scored = Scored(model, matrix, folds, severity, features)
    found = _population(shard_id, table, keys, numbers(table, "premium", premium), scored)
    if terms is None:
        return found
    names = tuple(feature.name for feature in model.design.features if feature.harsh)
    # The built-in portfolio holds the means of counts, which are not whole numbers.
    are_counts = np.array(
        [simulated or not Moments(*policies.moments[n]).fractional for n in names]
    )
    means = matrix[:, scored.harsh].T.astype(float)
    distance = numbers(table, "distance") if terms.per_distance else np.zeros(len(table))
    return found._replace(events=HarshEvents(terms, names, means, are_counts, distance))


def _whole_period_distances(policies: Policies, bucket: int) -> Floats:
    """Return the latest distance of each of a bucket's drivers for a whole period, or NaN."""
    parts = replace(policies, in_parts=False).rows(bucket, features=True)
    distance = parts.numbers("distance")
    kept = (parts.places == policies.periods - 1) & (distance >= 0) & (parts.exposure > 0)
    driven, exposure = (
        np.bincount(parts.drivers, np.where(kept, each, 0.0)) for each in (distance, parts.exposure)
    )
    return driven / np.where(exposure > 0, exposure, np.nan)
