"""What each strategy takes the drivers in force to be."""

import numpy as np

from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.panel import Panel
from ubi_ray.model.dynamics import Channel
from ubi_ray.options.values import Settings
from ubi_ray.programme import cycle
from ubi_ray.programme.assignment import Entrants
from ubi_ray.programme.estimators import EachAlone
from ubi_ray.programme.learning import Learnt
from ubi_ray.stages.simulating.life import Life


def believed(
    lives: Sharded[Life], strategy: str, settings: Settings
) -> tuple[Sharded[Entrants], str]:
    """With the evidence that it rests on, which only `adaptive` weighs."""
    if strategy != "adaptive":
        view = {"oracle": _as_they_are, "paper": _as_the_paper_fits}.get(strategy, _as_scored)
        return lives.map_and_keep(view), ""
    panels = lives.map_and_keep(Life.panel)
    learnt = cycle.learn_or_assume(panels, settings.assume_response, settings.assume_persistence)
    assert learnt
    leaving = cycle.who_leaves(panels, learnt, settings.lapse, settings.retention)
    entrants = lives.map_and_keep(_as_learnt, panels.reference, learnt, leaving)
    panels.drop()
    return entrants, learnt.evidence


def _as_scored(life: Life) -> Entrants:
    """A rule of thumb knows the latest scores and no more."""
    probability, severity = (Channel(own, own, 0 * own, 0 * own) for own in life.latest_scores())
    return life.entrants(probability, severity)


def _as_they_are(life: Life) -> Entrants:
    here, conduct = life.present, life.world.conduct
    probability, severity = (Channel(*np.array(each)[:, here]) for each in conduct.real)
    lapse, response = np.array(life.retention)[:, here]
    return life.entrants(
        probability,
        severity,
        saturation=conduct.saturation[here],
        lapse=lapse,
        lapse_response=response,
    )


def _as_the_paper_fits(life: Life) -> Entrants:
    return life.entrants(*EachAlone()(life.panel().take(life.present)).channels())


def _as_learnt(life: Life, panel: Panel, learnt: Learnt, leaving: cycle.Leaving) -> Entrants:
    panel = panel.take(life.present)
    probability, severity = learnt.channels(learnt.estimates(panel))
    bends = leaving.columns(panel)
    return life.entrants(probability, severity, saturation=learnt.saturation, **bends)
