"""Loading a drivers table into the shards, ready to solve, and saying what it rests on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ubi_ray.compute.sharded import Sharded
from ubi_ray.errors import InputError
from ubi_ray.runs import sayings
from ubi_ray.runs.grounds import FILE, Grounds
from ubi_ray.runs.rules import Rules
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import Basis, Span
from ubi_ray.stages.planning import compiling
from ubi_ray.stages.planning.feasibility import PortfolioSums, sum_up
from ubi_ray.stages.planning.roster import Roster
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class Loaded:
    rosters: Sharded[Roster]
    rules: Rules
    sums: PortfolioSums
    grounds: Grounds | None  # none for a table of the user's own


def load(run: Run, folder: Location, compiled: Callable[[], object] = lambda: None) -> Loaded:
    """Have each shard read its drivers and apply the rules, and compile the solver.

    `compiled` waits for any compiling that began earlier.
    """
    settings, rules, grounds = run.settings, Rules.of(run.settings), Grounds.beside(folder)
    with run.step("load", "Loading the drivers", quietly=True):
        printed = bool(grounds or settings.pilot)
        rosters = run.pool.shard_ids.map_and_keep(
            Roster, folder, run.buckets, rules, settings.seed, printed
        )
        sums = sum_up(rosters, rules, settings.by_segment)
    if sums.kept and settings.expense_ratio is None:
        raise InputError(
            f"{sums.kept:,} drivers have a 'lapse_response', so give --expense-ratio RATE, the "
            "share of premium that goes on expenses. Without it, keeping a driver has no price."
        )
    if curved := bool(sums.saturating or sums.kept):
        rosters.update(Roster.obey, rules := Rules.of(settings, curved))
    if grounds and grounds.fingerprint != sums.fingerprint:
        run.notice(
            "The drivers table has changed since estimate wrote it, so it is taken as given."
        )
        (folder / FILE).remove()
        grounds = None
    _state_basis(run, grounds, sums)
    lapse = _state_lapses(run, grounds, sums, rosters.map(lambda roster: roster.knows_lapses)[0])
    with run.step("compile", "Compiling the solver, which only a first run does", quietly=True):
        compiled()
        rosters.map(compiling.warm_up, settings.method, curved, settings.standing)
    calendar, horizon = grounds and grounds.calendar, rules.terms.horizon
    labels = [calendar.label(period) for period in range(horizon)] if calendar else None
    run.record(Span(sums.drivers, horizon, sums.premium[0, 0], lapse, labels, curved))
    return Loaded(rosters, rules, sums, grounds)


def _state_basis(run: Run, grounds: Grounds | None, sums: PortfolioSums) -> None:
    basis = grounds.basis if grounds else Basis("assumed", [])
    if grounds:
        run.record(grounds.estimated)
        for text in grounds.assumptions:
            run.assume(text)
    elif (count := sums.assumed[0]) and not run.summary.estimated:
        share = f" This holds for {count:,.0f} of the drivers." if count < sums.drivers else ""
        run.assume(sayings.assumed_response(*sums.assumed[1:].reshape(2, 2) / count) + share)
    if sums.kept:
        basis = replace(basis, cautions=list(dict.fromkeys([*basis.cautions, sayings.RESTRICTED])))
    run.record(basis)


def _state_lapses(run: Run, grounds: Grounds | None, sums: PortfolioSums, known: bool) -> float:
    for note in grounds.lapse_notes if grounds and run.settings.lapse is None else ():
        run.notice(note)
    if not known:
        run.assume(
            "Nobody leaves, since no lapse rate is known. Give the share who leave at each renewal "
            "with --lapse RATE: it lowers the saving."
        )
    return float(np.round(sums.lapses / sums.drivers, 12))
