"""The drivers of a simulation as one shard holds them, from a drivers table or a policy table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute.arrays import Floats, Ints, Keys
from ubi_ray.model.dynamics import CHANNELS, Channel, Retention, channel_columns
from ubi_ray.pricing.constraints import OPTIONAL_PARAMETERS
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.simulation import built_in
from ubi_ray.simulation.scenarios import Scenario
from ubi_ray.simulation.worlds import DirectWorld, Draw, TelematicsWorld, World
from ubi_ray.tables import ids, outputs, schema
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import KEY, numbers
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class Scored:
    """Drivers whose features a model scores."""

    model: StoredModel
    matrix: Floats
    folds: Ints
    severity: float | None
    true_features: dict[str, Floats] | None  # of the built-in portfolio, whose true risk is known

    def measured(self, level: Floats) -> Floats:
        """Return the (drivers, features) matrix with each driver's harsh events times `level`."""
        matrix = self.matrix.copy()
        matrix[:, [feature.harsh for feature in self.model.design.features]] *= level[:, None]
        return matrix

    def scores(self, level: Floats) -> Floats:
        """Return the model's probability and severity at those levels, as (2, drivers)."""
        probability, severity = self.model.load().score(self.measured(level), self.folds)
        return np.array([probability, np.nan_to_num(severity, nan=self.severity or 0.0)])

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

    @property
    def features(self) -> tuple[Feature, ...]:
        return self.risk.model.design.features if isinstance(self.risk, Scored) else ()

    def draws(self, seed: int) -> Draw:
        """Return a source of uniform numbers that depend on the driver and the seed alone."""
        return partial(ids.draws, self.keys, seed)

    def world(self, scenario: Scenario, noise: float, seed: int) -> World:
        """Return a new world of these drivers: a telematics one if a model scores them."""
        draw, risk, curves = self.draws(seed), self.risk, (self.saturation, self.habituation)
        if not isinstance(risk, Scored):
            return DirectWorld(scenario.conduct(risk, *curves, draw), noise, draw)
        level = {"harsh events": Channel(*np.ones((4, len(self.keys))))}
        conduct = scenario.conduct(level, *curves, draw)
        return TelematicsWorld(conduct, risk.true_risk, risk.scores, risk.measured, noise, draw)


def _gathered(shard_id: ShardId, buckets: int, read: Callable[[int], pa.Table]) -> pa.Table:
    """Return a shard's buckets as one table. After --resume on more workers, it may own none."""
    return pa.concat_tables([*map(read, shard_id.share_of(buckets))] or [read(0)[:0]])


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


def from_drivers(shard_id: ShardId, buckets: int, folder: Location) -> Population:
    """Return a shard's drivers from a checked drivers table, which gives their true risk."""
    table = _gathered(shard_id, buckets, partial(outputs.read_part, folder))
    channels = {
        name: Channel(*(numbers(table, column) for column in channel_columns(name)))
        for name in CHANNELS
    }
    keys = ids.hashes(table["driver_id"])
    return _population(shard_id, table, keys, numbers(table, "premium"), channels)


def from_policies(
    shard_id: ShardId,
    buckets: int,
    policies: Policies,
    model: StoredModel,
    premium: float | None,
    severity: float | None,
    simulated: bool,
) -> Population:
    """Return a shard's drivers from the latest period of a policy table, to be scored by `model`.

    `premium` and `severity` stand in where the table has none. If the table is the built-in
    `simulated` portfolio, its true risk is known.
    """

    def latest(bucket: int) -> pa.Table:
        rows = policies.rows(bucket, features=True)
        return rows.table.filter(pa.array(rows.places == policies.periods - 1))

    table = _gathered(shard_id, buckets, latest)
    matrix = model_folder.encode(table, model.design.features)
    keys = table[KEY].to_numpy()
    features = None
    if simulated:
        features = {name: table[schema.FEATURE + name].to_numpy() for name in built_in.RISK_FACTORS}
    folds = model.folds(keys if model.by_id else model_folder.fingerprints(matrix))
    scored = Scored(model, matrix, folds, severity, features)
    return _population(shard_id, table, keys, numbers(table, "premium", premium), scored)
