"""Each shard's drivers on one calendar, with how their discounts were drawn."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.experiment.panel import NO_TRIAL, Panel, arms_of
from ubi_ray.pricing import problem
from ubi_ray.programme import assignment
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.runs.run import Run
from ubi_ray.stages.records import EarlierRun, Histories, PolicyTable, Scores, ShardHistory
from ubi_ray.tables import cells, hints, ids
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.policies import Policies, Rows
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import KEY, numbers

_WINDOW = 48  # the most recent periods, which are all that is learnt from


@dataclass(frozen=True)
class _Sources:
    policies: Policies
    scores: Scores | None
    features: Sequence[Feature]
    earlier: Sequence[EarlierRun]
    seed: int


def arrange(
    run: Run,
    table: PolicyTable,
    scores: Scores | None,
    features: Sequence[Feature],
    earlier: Sequence[EarlierRun],
) -> Histories:
    policies, calendar = table.policies, table.policies.calendar
    if policies.periods > _WINDOW:
        run.notice(f"Only the latest {_WINDOW} of the {policies.periods} periods are learnt from.")
    if not (table.tally.discounts_followed or earlier or run.settings.retention):
        features = ()
    # Sex may be let into the risk models, but never into who responds or who leaves.
    features = [each for each in features if not hints.holds_sex(each.name, each.labels or ())]
    sources = _Sources(policies, scores, features, earlier, run.settings.seed)
    with run.step("arrange", "Arranging each driver's history", quietly=True):
        shards = run.pool.shard_ids.map_and_keep(_shard, run.buckets, sources)
    places = range(policies.periods)[-_WINDOW:]
    labels = [calendar.label(place) if calendar else "" for place in places]
    return Histories(shards, shards.map_and_keep(_panel_of), labels)


def _panel_of(shard: ShardHistory) -> Panel:
    return shard.panel


def _shard(shard_id: ShardId, buckets: int, sources: _Sources) -> ShardHistory:
    panels, latest, priced, count, policies = [], {}, {}, 0, sources.policies
    for bucket in shard_id.share_of(buckets):
        rows = policies.rows(bucket, features=bool(sources.features))
        panels.append(_panel(bucket, rows, sources))
        last = rows.places == policies.periods - 1
        kept = [name for name in rows.table.column_names if not name.startswith(FEATURE)]
        latest[bucket] = rows.table.select(kept).filter(pa.array(last))
        priced[bucket], count = count + rows.drivers[last], count + len(panels[-1].draws)
    if not panels:  # after --resume there may be more shards than buckets
        rows = policies.rows(0, features=bool(sources.features))
        panels.append(_panel(0, rows, sources).take(slice(0)))
    return ShardHistory(Panel.joined(panels), latest, priced)


def _panel(bucket: int, rows: Rows, sources: _Sources) -> Panel:
    periods, count = min(sources.policies.periods, _WINDOW), rows.drivers.max(initial=-1) + 1
    skipped = sources.policies.periods - periods
    recent = np.flatnonzero(rows.places >= skipped)
    at = (rows.places[recent] - skipped, rows.drivers[recent])

    def spread(values: Any, blank: Any = np.nan) -> Any:
        """From a last axis of rows to two of periods and drivers."""
        grid = np.full((*values.shape[:-1], periods, count), blank, values.dtype)
        grid[..., at[0], at[1]] = values[..., recent]
        return grid

    keys = np.zeros(count, np.uint64)
    keys[rows.drivers] = rows.table[KEY].to_numpy()
    known: dict[str, Any] = {}
    if sources.scores:
        known["scores"] = spread(sources.scores.of(bucket, rows))
    if sources.policies.has("claim_count") or sources.policies.has("claim_amount"):
        usable = rows.usable
        amounts = rows.paid if sources.policies.has("claim_amount") else np.nan
        known["claimed"] = spread(np.where(usable, rows.claimed, np.nan))
        known["amounts"] = spread(np.where(usable, amounts, np.nan))
        known["exposure"] = spread(rows.exposure)
    if features := sources.features:
        matrix = spread(model_folder.encode(rows.table, features).T)
        known["features"], known["harsh"] = matrix, matrix[[f.harsh for f in features]]
        known["feature_names"] = tuple(f.name for f in features)
        known["harsh_names"] = tuple(f.name for f in features if f.harsh)
        known["categories"] = tuple(f.labels for f in features)
    paid, trials = rows.numbers("discount").copy(), _trial_codes(rows.table)
    if sources.earlier:
        design = _Design(paid, trials)
        for earlier in sources.earlier:
            design.add(bucket, rows, sources.policies, earlier)
        known["drawn"] = spread(np.nan_to_num(design.drawn), 0.0)
        known["predicted"] = spread(design.predicted)
        known["arms"], known["chances"] = spread(design.arms, 0.0), spread(design.chances, 0.0)
    if sources.earlier or "trial" in rows.table.column_names:
        known["trials"] = spread(trials, NO_TRIAL)
    present, draws = (
        spread(np.ones(len(paid), bool), False),
        ids.draws(keys, sources.seed, "sample"),
    )
    return Panel.of(draws, present, spread(np.nan_to_num(paid), 0.0), **known)


def _code(label: str) -> int:
    return zlib.crc32(cells.fold(label).encode())


def _trial_codes(table: pa.Table) -> Ints:
    if "trial" not in table.column_names:
        return np.full(len(table), NO_TRIAL)
    coded = ids.single(table["trial"]).dictionary_encode()
    codes = np.array([*map(_code, coded.dictionary.to_pylist()), NO_TRIAL])
    return codes[pc.fill_null(coded.indices, -1).to_numpy()]


class _Design:
    """What earlier runs add to a bucket's rows. It edits `paid` and `trials` in place."""

    def __init__(self, paid: Floats, trials: Ints) -> None:
        self._paid, self._trials, self.drawn = paid, trials, paid.copy()
        self.arms, self.chances = np.zeros((2, 3, len(paid)))
        self.predicted = np.full((2, len(paid)), np.nan)

    def add(self, bucket: int, rows: Rows, policies: Policies, earlier: EarlierRun) -> None:
        own, places = earlier.rows(bucket, policies.staged, rows, Findings())
        here = np.flatnonzero((rows.places == earlier.place) & (places >= 0))
        own = own.take(places[here])
        first = numbers(own, "discount_1")
        self._paid[here] = np.where(np.isnan(self._paid[here]), first, self._paid[here])
        self.drawn[here] = self._paid[here]
        if "planned" in own.column_names:
            floor, planned, offer = (numbers(own, name) for name in ("floor", "planned", "offer"))
            chances = numbers(own, "pilot_chance"), earlier.stored.summary.settings.holdout
            self.arms[:, here], self.chances[:, here] = arms_of(floor, planned, offer, *chances)
            self.predicted[:, here] = [
                numbers(own, f"predicted_{n}") for n in ("claimants", "claims")
            ]
            self.drawn[here] = first
        elif earlier.drivers:
            table = earlier.drivers.read(bucket)
            table = table.take(pc.index_in(own["driver_id"], ids.single(table["driver_id"])))
            self._add_old_pilot(here, earlier, table, first, numbers(own, "pilot") > 0)

    def _add_old_pilot(
        self, here: Ints, earlier: EarlierRun, table: pa.Table, first: Floats, drawn: Any
    ) -> None:
        """Format 1 kept only who was drawn.

        Those whom its plan would have left at the same floor, with the same cap and budget, all
        drew from one distribution, and so make a trial.
        """
        stored = earlier.stored
        drivers = stored.rules.apply(table)
        floor, cap = drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP]
        planned = assignment.at_prices(drivers, stored.rules.terms, stored.shadow_prices)
        free = (planned <= floor) & (cap > floor) & (drawn | (first <= floor))
        kinds = (drivers[problem.SEGMENT] * 101 + (100 * floor).round()) * 101 + (100 * cap).round()
        self._trials[here[free]] = 2**32 + kinds[free].astype(np.int64)
        self.drawn[here[free]] = first[free]
        self.predicted[:, here] = assignment.predicted(drivers, floor, first)
