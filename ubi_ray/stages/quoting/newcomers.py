"""From new drivers' rows to their rows of a drivers table, by what the run learnt.

Each driver is quoted on their own latest row, whoever else is in the table.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Floats, Ints, Keys
from ubi_ray.runs import model_folder
from ubi_ray.stages.grids import WINDOW, Grid
from ubi_ray.stages.quoting.loaded_run import LoadedRun
from ubi_ray.stages.quoting.new_table import NewTable
from ubi_ray.stages.records import Scores
from ubi_ray.tables import cover, ids, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.meaning import split_rows
from ubi_ray.tables.policies import LONG_EXPOSURE, Rows
from ubi_ray.tables.schema import RATED
from ubi_ray.tables.staging import KEY, PIECE, ROW, as_written, codes, numbers, repeats

IN_THE_RUN = "drivers who are in the run, and keep its offer"
GONE = "drivers who have left, or have no row in the run's latest period or since"
LATE = "drivers whose latest row is after the period of the run's offers"
_RULES = ("min_discount", "max_discount", "segment", "current_discount")


def drivers_table(run: LoadedRun, new: NewTable, table: pa.Table, findings: Findings) -> pa.Table:
    """Return a row for each new driver among some staged rows, with where it came from.

    It has their risk and response only if the run's offers go by those. Raise InputError on faults.
    """
    staged = new.policies.staged
    if "driver_id" in staged.layout:
        known, _ = run.drivers.find(ids.hashes(table["driver_id"]))
        findings.counts[IN_THE_RUN] += len(np.unique(table[KEY].to_numpy()[known]))
        table = table.filter(pa.array(~known))
    if new.is_of_drivers:
        repeated = repeats(codes(table["driver_id"]))
        staged.fault(findings, table, repeated, "driver_id", "must appear once only.")
        findings.raise_faults()
        return _written(new, table, as_written(table, [role.name for role in schema.DRIVERS]))
    parts, rows = _checked_rows(run, new, table, findings)
    tables = [
        _in_one_period(run, new, parts, rows, place)
        for place in np.unique(rows.places[rows.priced]).tolist()
    ]
    return pa.concat_tables(tables).sort_by("_order") if tables else table[:0]


def _checked_rows(
    run: LoadedRun, new: NewTable, table: pa.Table, findings: Findings
) -> tuple[Rows, Rows]:
    """Return the rows as they are, and with one for each period. Those to quote on are `priced`."""
    policies, staged = new.policies, new.policies.staged
    parts = policies.rows_of(policies.begun(table), None, findings)
    last = np.zeros(parts.drivers.max(initial=-1) + 1, np.intp)
    np.maximum.at(last, parts.drivers, parts.places)
    is_last = (parts.places == last[parts.drivers]) & (parts.places >= new.latest)
    parts = parts._replace(priced=is_last & cover.in_force(parts.table, policies.cover))
    wrong, twins, splits = split_rows.classify(parts)
    rule = "must appear once in each period, unless the rows' exposures are parts of it."
    wrong |= twins & (not splits.twins_are_parts)
    staged.fault(findings, parts.table, wrong, "driver_id", rule)
    rows = replace(policies, in_parts=splits.parts + splits.twins > 0).one_a_period(parts, True)
    faults: dict[tuple[str, str], Bools] = {
        ("premium", schema.PREMIUM.rule): ~(rows.numbers("premium", new.premium) > 0),
        ("exposure", "is many periods long. Give it in the unit that the run's table had."): (
            (rows.exposure > LONG_EXPOSURE)
            & (2 * (rows.exposure > LONG_EXPOSURE).sum() > len(rows.table))
        ),
    }
    if (fit := run.fit) and not (run.model and run.model.has_severity):
        own = {"probability": not run.model, "severity": fit.severity is None}
        rule = "must be a number, since the run's scores came from its table."
        faults |= {(name, rule): np.isnan(rows.numbers(name)) for name in own if own[name]}
    for (role, rule), broken in faults.items():
        staged.fault(findings, rows.table, rows.priced & broken, role, rule)
    findings.raise_faults()
    first = new.latest + (not run.stored.summary.starts_in_latest)
    findings.counts[GONE] += len(last) - int(rows.priced.sum())
    findings.counts[LATE] += int((rows.priced & (rows.places > first)).sum())
    return parts, rows


def _in_one_period(run: LoadedRun, new: NewTable, parts: Rows, rows: Rows, place: int) -> pa.Table:
    """Return the drivers table of those whose latest row is at one place on the calendar."""
    chosen = np.unique(rows.drivers[rows.priced & (rows.places == place)])
    parts, rows = (each.take(np.isin(each.drivers, chosen)) for each in (parts, rows))
    parts, rows = (x._replace(drivers=np.searchsorted(chosen, x.drivers)) for x in (parts, rows))
    own = np.flatnonzero(rows.priced)[np.argsort(rows.drivers[rows.priced])]
    latest, ahead = rows.table.take(own), place - new.latest
    after_latest = not (ahead or run.stored.summary.starts_in_latest)
    today = Grid(rows, place - 1, 2).spread(rows.numbers("discount", 0.0), 0.0)[int(after_latest)]
    columns = {"current_discount": today, "_order": chosen} | as_written(latest, _RULES)
    columns["premium"] = numbers(latest, "premium", new.premium)
    if fit := run.fit:
        count = min(fit.periods + ahead, WINDOW)
        grid, places = Grid(rows, place + 1 - count, count), np.arange(-count, 0) + ahead
        model = fit.model.on_periods((fit.periods + places).clip(0, fit.periods - 1))
        scores, keys = _scores_and_keys(run, new, rows, own)
        known = rows.numbers("discount"), fit.features
        panel = grid.panel(keys[rows.drivers], fit.seed, *known, scores=grid.spread(scores))
        terms = model.offers.shares.credibility.terms if model.offers else None
        history = grid.offer_history(parts, panel, terms) if terms else None
        columns |= model.columns(panel, history, after_latest)
    return _written(new, latest, columns)


def _scores_and_keys(
    run: LoadedRun, new: NewTable, rows: Rows, latest: Ints
) -> tuple[Floats, Keys]:
    """Return the (2, rows) scores, and the key that chooses each driver's fold of the fit's trees.

    `latest` is the index of each driver's latest row. The key is a hash of that row's features, so
    an offer does not depend on an id. But if the features are exactly those of one of the run's own
    drivers, this is taken to be that driver under another id. They then keep their key, and so are
    never scored by a model that they trained.
    """
    assert run.fit
    model, scores = run.model, np.full((2, len(rows.table)), np.nan)
    matrix = model_folder.encode(rows.table, run.fit.scored_on or run.fit.features)
    hashes = model_folder.fingerprints(matrix)
    keys, id_keys = hashes[latest], rows.table[KEY].to_numpy()[latest]
    known, theirs = run.by_features.find(keys)
    keys[known] = id_keys[known] = theirs
    if model and run.boosters:
        folds = run.boosters.folds(id_keys[rows.drivers] if model.by_id else hashes)
        levels = model.levels(new.policies.labels)[:, rows.places]
        scores[:] = run.boosters.risk.score(matrix, folds, levels)
    return Scores(None, run.fit.severity).completed(scores, rows), keys


def _written(new: NewTable, latest: pa.Table, columns: dict[str, Any]) -> pa.Table:
    """Return some columns as a table, with those of any card and each row's place in the input."""
    layout = new.policies.staged.layout
    for name, role in layout.prefixed(RATED):
        is_premium = name == layout.roles.get("premium")  # which is now that of a whole period
        columns[role.name.removeprefix(RATED)] = latest["premium" if is_premium else role.name]
    return pa.table(columns | {name: latest[name] for name in (PIECE, ROW)})
