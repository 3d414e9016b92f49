"""The drivers of a simulation: read or simulated, scored if need be, and held by the shards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute.arrays import Floats, Ints, Keys
from ubi_ray.compute.sharded import Sharded
from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import CHANNELS, Channel, Retention, channel_columns
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.rules import BENDS
from ubi_ray.runs.run import Run
from ubi_ray.simulation import built_in
from ubi_ray.simulation.exports import first_year
from ubi_ray.simulation.worlds import DirectWorld, Draw, Scenario, TelematicsWorld, World
from ubi_ray.stages.records import PolicyTable
from ubi_ray.tables import ids, outputs, schema
from ubi_ray.tables.layout import Layout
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
        matrix = self.matrix.copy()
        matrix[:, [feature.harsh for feature in self.model.design.features]] *= level[:, None]
        return matrix

    def scores(self, level: Floats) -> Floats:
        probability, severity = self.model.load().score(self.measured(level), self.folds)
        return np.array([probability, np.nan_to_num(severity, nan=self.severity or 0.0)])

    def true_risk(self, level: Floats) -> Floats:
        if (usual := self.true_features) is None:
            return self.scores(level)
        return np.array(
            built_in.true_risk(
                usual | {name: usual[name] * level for name in built_in.HARSH_EVENTS}
            )
        )


class Population(NamedTuple):
    number: int  # of the shard
    keys: Keys
    premium: Floats
    risk: Scored | dict[str, Channel]
    floor: Floats
    cap: Floats
    saturation: Floats
    retention: Retention

    @property
    def features(self) -> tuple[Feature, ...]:
        return self.risk.model.design.features if isinstance(self.risk, Scored) else ()

    def draws(self, seed: int) -> Draw:
        return partial(ids.draws, self.keys, seed)

    def world(self, scenario: Scenario, noise: float, seed: int) -> World:
        draw, risk = self.draws(seed), self.risk
        if not isinstance(risk, Scored):
            return DirectWorld(scenario.conduct(risk, self.saturation, draw), noise, draw)
        level = {"harsh events": Channel(*np.ones((4, len(self.keys))))}
        conduct = scenario.conduct(level, self.saturation, draw)
        return TelematicsWorld(conduct, risk.true_risk, risk.scores, risk.measured, noise, draw)


def built_in_table(run: Run) -> str:
    """Write the built-in portfolio, and give its path."""
    settings, folder = run.settings, run.folder.work / "built-in"
    run.assume("The portfolio is simulated, and so are its true claims.")
    if not run.resumed:
        parts = first_year(settings.drivers, settings.seed, settings.world == "direct")
        for number, part in enumerate(parts):
            outputs.write_part(folder, number, [part])
    return folder.url


def check_lapses(run: Run, layout: Layout) -> None:
    """Refuse a `--lapse-response` that can do nothing or has no price, before any work is done."""
    settings = run.settings
    if settings.lapse_response and settings.lapse is None and "lapse" not in layout:
        raise InputError("--lapse-response needs --lapse RATE, the rate that discounts change.")
    if settings.lapse_response:
        _require_expenses(run, "--lapse-response")


def _require_expenses(run: Run, cause: str) -> None:
    if run.settings.expense_ratio is None:
        raise InputError(
            f"{cause} needs --expense-ratio RATE, the share of premium that goes on expenses. "
            "Without it, keeping a driver has no price."
        )


def from_drivers(run: Run, folder: Location) -> Sharded[Population]:
    drivers = run.pool.shard_ids.map_and_keep(_direct, run.buckets, folder)
    kept = any(drivers.map(lambda own: own.retention.response.any()))
    if kept and run.settings.lapse_response is None:
        _require_expenses(run, "The table's 'lapse_response'")
    return drivers


def from_policies(
    run: Run, table: PolicyTable, model: StoredModel, simulated: bool
) -> Sharded[Population]:
    if not simulated:
        run.assume(
            "On your table there is no truth but the model: true claims are its scores before "
            "noise."
        )
    stand_ins = run.settings.premium, run.settings.severity
    return run.pool.shard_ids.map_and_keep(
        _telematics, run.buckets, table.policies, model, *stand_ins, simulated
    )


def _gathered(shard_id: ShardId, buckets: int, read: Callable[[int], pa.Table]) -> pa.Table:
    """A shard's buckets as one table. After --resume on more workers, it may own none."""
    return pa.concat_tables([*map(read, shard_id.share_of(buckets))] or [read(0)[:0]])


def _population(
    shard_id: ShardId,
    table: pa.Table,
    keys: Keys,
    premium: Floats,
    risk: Scored | dict[str, Channel],
) -> Population:
    limits = numbers(table, "min_discount", 0.0), numbers(table, "max_discount", 1.0)
    saturation, *leaving = (numbers(table, name, 0.0) for name in BENDS)
    return Population(
        shard_id.number, keys, premium, risk, *limits, saturation, Retention(*leaving)
    )


def _direct(shard_id: ShardId, buckets: int, folder: Location) -> Population:
    table = _gathered(shard_id, buckets, partial(outputs.read_part, folder))
    channels = {
        name: Channel(*(numbers(table, column) for column in channel_columns(name)))
        for name in CHANNELS
    }
    keys = ids.hashes(table["driver_id"])
    return _population(shard_id, table, keys, numbers(table, "premium"), channels)


def _telematics(
    shard_id: ShardId,
    buckets: int,
    policies: Policies,
    model: StoredModel,
    premium: float | None,
    severity: float | None,
    simulated: bool,
) -> Population:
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
