"""The drivers of a simulation: read or simulated, scored if need be, and held by the shards."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import Seat
from ubi_ray.dynamics import CHANNELS, Array, Channel, channel_columns
from ubi_ray.errors import InputError
from ubi_ray.parts import Parts
from ubi_ray.simulation import portfolio
from ubi_ray.simulation.history import first_year
from ubi_ray.simulation.worlds import DirectWorld, Draw, Scenario, TelematicsWorld, World
from ubi_ray.steps import model_folder, reading, scoring, training
from ubi_ray.steps.model_folder import StoredModel
from ubi_ray.steps.policies import Policies, open_inputs
from ubi_ray.steps.run import Run
from ubi_ray.steps.survey import read_policies
from ubi_ray.tables import ids, results, schema
from ubi_ray.tables.staging import KEY, numbers
from ubi_ray.tables.storage import Location

_WORK_PER_BYTE = 10  # a simulation does about this many times the work of one pass over its table


@dataclass(frozen=True)
class Scored:
    """Drivers whose features a model scores."""

    model: StoredModel
    matrix: Array
    folds: Array
    severity: float | None
    true_features: dict[str, Array] | None  # of the built-in portfolio, whose true risk is known

    def scores(self, level: Array) -> Array:
        matrix = self.matrix.copy()
        matrix[:, [feature.harsh for feature in self.model.design.features]] *= level[:, None]
        probability, severity = self.model.load().score(matrix, self.folds)
        return np.array([probability, np.nan_to_num(severity, nan=self.severity or 0.0)])

    def true_risk(self, level: Array) -> Array:
        if (usual := self.true_features) is None:
            return self.scores(level)
        return np.array(
            portfolio.true_risk(
                usual | {name: usual[name] * level for name in portfolio.HARSH_EVENTS}
            )
        )


class Population(NamedTuple):
    number: int  # of the shard
    keys: Array
    premium: Array
    risk: Scored | list[Channel]

    def draws(self, seed: int) -> Draw:
        return partial(ids.draws, self.keys, seed)

    def world(self, scenario: Scenario, noise: float, seed: int) -> World:
        draw = self.draws(seed)
        if isinstance(self.risk, Scored):
            level = scenario.channel("harsh events", Channel(*np.ones((4, len(self.keys)))), draw)
            return TelematicsWorld(level, self.risk.true_risk, self.risk.scores, noise, draw)
        channels = [
            scenario.channel(name, own, draw) for name, own in zip(CHANNELS, self.risk, strict=True)
        ]
        return DirectWorld(channels, noise, draw)


def populate(run: Run, table: Any) -> tuple[Parts[Population], bool]:
    """The shards' drivers, and whether their table brings its own premiums."""
    settings, built_in = run.settings, table is None
    if built_in:
        table = (folder := run.folder.work / "built-in").url
        run.assume("The portfolio is simulated, and so are its true claims.")
        if not run.resumed:
            for number, part in enumerate(
                first_year(settings.drivers, settings.seed, settings.world == "direct")
            ):
                results.write_part(folder, number, [part])
    elif "drivers" in settings.given:
        raise InputError("--drivers sizes the built-in portfolio, so it cannot go with a table.")
    if settings.world == "direct":
        opened, folder = reading.open_drivers(run, table), run.folder.work / "drivers"
        _note_unused_rules(run, opened)
        run.begin(_WORK_PER_BYTE * opened.size)
        reading.read_drivers(run, opened, folder)
        return run.pool.seats.derive(_direct, run.buckets, folder), not built_in

    inputs = scoring.with_features(run, open_inputs(run, table), None)
    _note_unused_rules(run, inputs.policies)
    run.begin(_WORK_PER_BYTE * inputs.size)
    survey = read_policies(run, inputs, priced=True)
    if not any(feature.harsh for feature in training.choose_features(run, survey)):
        raise InputError(
            f"{inputs.policies.source.name}: has no harsh-event column for discounts to move. "
            "Name them with --harsh NAME, or give a drivers table and --world direct."
        )
    model, _ = training.train(
        run, survey, run.results / "model", needs_severity=settings.severity is None
    )
    if not built_in:
        run.assume(
            "On your table there is no truth but the model: true claims are its scores before "
            "noise."
        )
    shards = run.pool.seats.derive(
        _telematics,
        run.buckets,
        survey.policies,
        model,
        settings.premium,
        settings.severity,
        built_in,
    )
    return shards, inputs.has("premium") or settings.premium is not None


def _note_unused_rules(run: Run, table: reading.Opened) -> None:
    if "min_discount" in table.layout or "max_discount" in table.layout:
        run.notice("simulate does not apply each driver's min_discount and max_discount.")


def _direct(seat: Seat, buckets: int, folder: Location) -> Population:
    table = pa.concat_tables(results.read_part(folder, bucket) for bucket in seat.share_of(buckets))
    channels = [
        Channel(*(numbers(table, column) for column in channel_columns(name))) for name in CHANNELS
    ]
    return Population(
        seat.number, ids.hashes(table["driver_id"]), numbers(table, "premium"), channels
    )


def _telematics(
    seat: Seat,
    buckets: int,
    policies: Policies,
    model: StoredModel,
    premium: float | None,
    severity: float | None,
    built_in: bool,
) -> Population:
    every_bucket = (policies.rows(bucket, features=True) for bucket in seat.share_of(buckets))
    table = pa.concat_tables(
        rows.table.filter(pa.array(rows.places == policies.periods - 1)) for rows in every_bucket
    )
    matrix = model_folder.encode(table, model.design.features)
    keys = table[KEY].to_numpy()
    features = None
    if built_in:
        features = {
            name: table[schema.FEATURE + name].to_numpy() for name in portfolio.RISK_FACTORS
        }
    folds = model.folds(keys if model.by_id else model_folder.fingerprints(matrix))
    return Population(
        seat.number,
        keys,
        numbers(table, "premium", premium),
        Scored(model, matrix, folds, severity, features),
    )
