"""Building each shard's panel: its drivers on one calendar, with how their discounts were drawn."""

import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.causal.timing import timing_shown
from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.experiment import assignment
from ubi_ray.experiment.propensity import arms_and_propensities
from ubi_ray.model.panel import ACTS_IN, NO_TRIAL, Panel, Timing
from ubi_ray.options.groups import LapseOptions, ResponseOptions
from ubi_ray.pricing import problem
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.driving import Parts
from ubi_ray.stages.grids import WINDOW, Grid
from ubi_ray.stages.histories.offers import offer_history
from ubi_ray.stages.records import EarlierRun, Histories, PolicyTable, Scores, ShardHistory
from ubi_ray.tables import cells, hints, ids
from ubi_ray.tables.cover import in_force
from ubi_ray.tables.drivers import DriverColumns
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.policies import Policies, Rows
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import KEY, numbers

_OTHER = {"same": "next", "next": "same"}


@dataclass(frozen=True)
class HistoryOptions:
    """The options that decide what a panel holds, and when its discounts act."""

    response: ResponseOptions
    lapses: LapseOptions
    seed: int


@dataclass(frozen=True)
class _Sources:
    """All that a shard needs to build its panel."""

    policies: Policies
    scores: Scores | None
    features: Sequence[Feature]
    earlier: Sequence[EarlierRun]
    offer: OfferTerms | None
    seed: int
    rated: Collection[str]  # the staged roles of the columns of a rate card


def build_histories(
    workspace: Workspace,
    log: RunLog,
    table: PolicyTable,
    scores: Scores | None,
    features: Sequence[Feature],
    earlier: Sequence[EarlierRun],
    offer: OfferTerms | None,
    options: HistoryOptions,
) -> Histories:
    """Build a panel in each shard, and settle the period in which its discounts act.

    Harsh events show who has telematics. Other features are kept only if something will learn
    from them. With the terms of an `offer`, each shard also keeps what those are set from.
    """
    policies, calendar = table.policies, table.policies.calendar
    if policies.periods > WINDOW:
        log.notice(f"Only the latest {WINDOW} of the {policies.periods} periods are learnt from.")
    stated = options.response.timing
    if not (stated or table.may_show_a_response(None) or earlier or options.lapses.retention):
        features = [each for each in features if each.harsh]
    # Sex, race and the like may be let into the risk models, but never into who responds or leaves.
    features = [each for each in features if not hints.is_protected(each.name, each.labels or ())]
    for text in model_folder.footing_assumptions(features, policies.uneven):
        log.assume(text)
    sources = _Sources(
        policies, scores, features, earlier, offer, options.seed, set(table.rated.values())
    )
    with log.step("arrange", "Arranging each driver's history", quietly=True):
        shards = workspace.pool.shard_ids.map_and_keep(_shard, sources)
        panels = shards.map_and_keep(lambda shard: shard.panel)
        shown = timing_shown(panels) if earlier or "trial" in table.layout else None
    if offer and Parts(*np.sum(shards.map(lambda shard: shard.parts), axis=0)).may_be_copies:
        log.notice(
            "Most drivers with several rows in a period have the same harsh events on each. The "
            "rows are added up, so if each holds the whole period's count, those drivers' usual "
            "rates are too high. Give each row its own count."
        )
    places = range(policies.periods)[-WINDOW:]
    labels = [calendar.label(place) if calendar else "" for place in places]
    last_run = earlier[-1] if earlier else None
    timing = _settle_timing(log, stated, shown, last_run, offer is not None)
    return Histories(
        shards, panels, labels, timing, timing == shown, earlier, offer, tuple(features)
    )


def _settle_timing(
    log: RunLog,
    stated: Timing | None,
    shown: Timing | None,
    last_run: EarlierRun | None,
    earned: bool,
) -> Timing:
    """Return the timing that was stated, or else shown by trials, or else last planned on."""
    last = last_run.stored.summary.timing if last_run else "next"
    timing = stated or shown or last
    if shown and shown != timing:
        log.notice(
            f"{'--earn-back' if earned else f'--timing {timing}'} is followed, but the trials show "
            f"that discounts act in {ACTS_IN[shown]}. Leave it out to follow them."
        )
    elif shown and not stated and last_run and shown != last:
        log.notice(
            f"The last run took discounts to act in {ACTS_IN[last]}. The trials show that they act "
            f"in {ACTS_IN[shown]}, and that is followed."
        )
    elif not (shown or stated):
        log.assume(
            f"Discounts are taken to act in {ACTS_IN[timing]}, since no trial shows when they do. "
            f"If they act in {ACTS_IN[_OTHER[timing]]}, give --timing {_OTHER[timing]}."
        )
    return timing


def _shard(shard_id: ShardId, sources: _Sources) -> ShardHistory:
    """Return the panel of a shard's drivers, with their latest rows."""
    bucket, policies = shard_id.number, sources.policies
    rows = policies.rows(bucket, features=bool(sources.features or sources.rated))
    skipped = max(policies.periods - WINDOW, 0)
    grid = Grid(rows, skipped, policies.periods - skipped)
    panel, offers, parts = _panel(bucket, grid, sources), None, Parts()
    if sources.offer:
        offers, parts = offer_history(bucket, policies, grid, panel, sources.earlier, sources.offer)
    last = rows.priced
    kept = [
        name
        for name in rows.table.column_names
        if name in sources.rated or not name.startswith(FEATURE)
    ]
    latest = rows.table.select(kept).filter(pa.array(last))
    return ShardHistory(bucket, panel, latest, rows.drivers[last], offers, tuple(parts))


def _panel(bucket: int, grid: Grid, sources: _Sources) -> Panel:
    """Return the panel of one bucket's drivers."""
    rows, spread = grid.rows, grid.spread
    known: dict[str, Any] = {"ended": spread(~in_force(rows.table, sources.policies.cover), False)}
    if sources.scores:
        known["scores"] = spread(sources.scores.of(bucket, rows))
    if sources.policies.has("claim_count") or sources.policies.has("claim_amount"):
        usable = rows.usable
        amounts = rows.paid if sources.policies.has("claim_amount") else np.nan
        known["claimed"] = spread(np.where(usable, rows.claimed, np.nan))
        known["amounts"] = spread(np.where(usable, amounts, np.nan))
        known["exposure"] = spread(rows.observed)
    paid, trials = rows.numbers("discount").copy(), _trial_codes(rows.table)
    if sources.earlier:
        design = _Design(paid, trials)
        for earlier in sources.earlier:
            design.add(bucket, rows, sources.policies, earlier)
        known["assigned"] = spread(np.nan_to_num(design.assigned), 0.0)
        known["predicted"] = spread(design.predicted)
        known["arms"], known["propensities"] = (
            spread(design.arms, 0.0),
            spread(design.propensities, 0.0),
        )
    if sources.earlier or "trial" in rows.table.column_names:
        known["trials"] = spread(trials, NO_TRIAL)
    return grid.panel(rows.table[KEY].to_numpy(), sources.seed, paid, sources.features, **known)


def _code(label: str) -> int:
    """Return the code of a trial's label, which is the same in every shard."""
    return zlib.crc32(cells.fold(label).encode())


def _trial_codes(table: pa.Table) -> Ints:
    """Return the code of each row's trial label, or NO_TRIAL where it has none."""
    if "trial" not in table.column_names:
        return np.full(len(table), NO_TRIAL)
    coded = ids.single(table["trial"]).dictionary_encode()
    codes = np.array([*map(_code, coded.dictionary.to_pylist()), NO_TRIAL])
    return codes[pc.fill_null(coded.indices, -1).to_numpy()]


class _Design:
    """What earlier runs add to a bucket's rows. It edits `paid` and `trials` in place."""

    def __init__(self, paid: Floats, trials: Ints) -> None:
        self._paid, self._trials, self.assigned = paid, trials, paid.copy()
        self.arms, self.propensities = np.zeros((2, 3, len(paid)))
        self.predicted = np.full((2, len(paid)), np.nan)

    def add(self, bucket: int, rows: Rows, policies: Policies, earlier: EarlierRun) -> None:
        """Fill in one run's discounts, arms, propensities and predictions for its first period."""
        own, places = earlier.rows(bucket, policies.staged, rows, Findings())
        here = np.flatnonzero((rows.places == earlier.place) & (places >= 0))
        own = own.take(places[here])
        first = numbers(own, "discount_1")
        self._paid[here] = np.where(np.isnan(self._paid[here]), first, self._paid[here])
        self.assigned[here] = self._paid[here]
        if "planned" in own.column_names:
            floor, planned, offer = (numbers(own, name) for name in ("floor", "planned", "offer"))
            chances = (
                numbers(own, "pilot_chance"),
                earlier.stored.summary.settings.experiment.holdout,
            )
            self.arms[:, here], self.propensities[:, here] = arms_and_propensities(
                floor, planned, offer, *chances
            )
            self.predicted[:, here] = [
                numbers(own, f"predicted_{n}") for n in ("claimants", "claims")
            ]
            self.assigned[here] = first
        elif earlier.drivers:
            table = earlier.drivers.read(bucket)
            table = table.take(pc.index_in(own["driver_id"], ids.single(table["driver_id"])))
            self._add_old_pilot(here, earlier, table, first, numbers(own, "pilot") > 0)

    def _add_old_pilot(
        self, here: Ints, earlier: EarlierRun, table: pa.Table, first: Floats, drawn: Any
    ) -> None:
        """Recover a trial from a pilot stored in format 1, which kept only who was drawn.

        Those whom its plan would have left at the same floor, with the same cap and budget, all
        drew from one distribution, and so make a trial.
        """
        stored = earlier.stored
        drivers = stored.constraints.drivers_matrix(DriverColumns(table))
        floor, cap = drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP]
        planned = assignment.best_plans(drivers, stored.constraints.terms, stored.shadow_prices)[0]
        free = (planned <= floor) & (cap > floor) & (drawn | (first <= floor))
        kinds = (drivers[problem.SEGMENT] * 101 + (100 * floor).round()) * 101 + (100 * cap).round()
        self._trials[here[free]] = 2**32 + kinds[free].astype(np.int64)
        self.assigned[here[free]] = first[free]
        self.predicted[:, here] = assignment.predicted_effects(drivers, floor, first)
