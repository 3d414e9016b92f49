"""Policy tables as panels, dealt to shards in this process, and what they show."""

import numpy as np
import pandas as pd

from benchmarks.insurer.discounts import AREAS, FEATURES, HARSH
from ubi_ray.causal.estimates import Beliefs, check_trials, estimate_effects
from ubi_ray.causal.evaluation import evaluate_trials
from ubi_ray.cluster.pool import Pool, Shard, ShardId
from ubi_ray.experiment.propensity import LabelledTrials
from ubi_ray.lapse.rate import measure_lapse_rate
from ubi_ray.model.panel import NO_TRIAL, Panel


def panel_of(table, **known):
    """Of whichever of a world's columns the table has. Drivers are in order of first appearance."""
    drivers, ids = pd.factorize(table.driver_id)
    periods = (table.period - table.period.min()).to_numpy()

    def spread(values, absent=np.nan):
        grid = np.full((periods.max() + 1, len(ids)), absent)
        grid[periods, drivers] = values
        return grid

    def stacked(names):
        return np.array([spread(table[name]) for name in names])

    if "area" in table:
        table = table.assign(area=table.area.map(AREAS.index))
        known["features"], known["feature_names"] = stacked(FEATURES).astype("f4"), FEATURES
        known["categories"] = tuple(AREAS if name == "area" else None for name in FEATURES)
    if HARSH[0] in table:
        known["harsh"], known["harsh_names"] = stacked(HARSH), HARSH
    if "probability" in table:
        known["scores"] = stacked(["probability", "severity"])
    if "trial" in table:
        known["trials"] = spread(pd.factorize(table.trial)[0], NO_TRIAL)
    for field, name in (("claimed", "claim_count"), ("amounts", "claim_amount")):
        if name in table:
            known[field] = spread(table[name])
    random_keys = np.random.default_rng(5).random(len(ids))
    return Panel.of(
        random_keys, spread(True, False), spread(table.discount.fillna(0), 0.0), **known
    )


class _Shards(Pool):
    def __init__(self, count):
        super().__init__()
        self._all = [Shard(ShardId(number, count)) for number in range(count)]

    def run(self, call, changes):
        return [shard.run(call) for shard in self._all]


def dealt(panel, shards=1):
    """With more than one shard, the first is empty and the rest get the drivers in turn."""
    if shards == 1:
        return Pool().shard_ids.map_and_keep(lambda _: panel)
    owners = 1 + np.arange(len(panel.random_keys)) % (shards - 1)
    return _Shards(shards).shard_ids.map_and_keep(
        lambda shard_id: panel.take(owners == shard_id.number)
    )


def evaluate(panels, timing="next"):
    return evaluate_trials(panels, timing, measure_lapse_rate(panels).periods)


def causal_estimates(panels, in_detail=True):
    periods = measure_lapse_rate(panels).periods
    trials = check_trials(panels, LabelledTrials.of(panels), periods)
    return estimate_effects(panels, trials, periods, Beliefs(in_detail=in_detail))
