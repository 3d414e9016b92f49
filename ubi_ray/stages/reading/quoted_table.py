"""Reading the drivers to be quoted for, just as the run read its own.

They may be a single row, which shows nothing by its values. So each column's role, unit and kind
is the run's, and none is judged afresh.
"""

from collections.abc import Mapping
from dataclasses import replace

from ubi_ray.errors import InputError
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages.reading.like_a_run import with_the_runs_choices
from ubi_ray.stages.reading.opening import Given, Inputs, open_inputs
from ubi_ray.stages.records import ReadingOptions, Wanted
from ubi_ray.tables import schema
from ubi_ray.tables.layout import Column, Opened, find
from ubi_ray.tables.schema import RATED, SPARE, Role, key
from ubi_ray.tables.source import Source

_UNUSED = ("claim_count", "claim_amount", "reported", "trial")
_RESPONSE = "probability_response"  # a column that only a drivers table has
_SCORES = ("probability", "severity")
_CURRENT = next(role for role in schema.DRIVERS if role.name == "current_discount")


def open_table_to_quote(
    source: Source,
    trips: Source | None,
    options: ReadingOptions,
    stored: StoredRun,
    wanted: Wanted,
) -> Inputs:
    """Open a drivers table, or else policies and any trips, with the run's choices."""
    before, card = stored.summary.settings, stored.planned.rate_card
    rated = card.card.columns if card else []
    columns = replace(options.columns, premium=options.columns.premium or before.columns.premium)
    labelled = replace(options.features, category=[each.name for each in rated if each.labels])
    options = replace(options, columns=columns, features=labelled)
    table = Given.of(source, schema.DRIVERS, options.choices)
    named = {} if stored.summary.as_read else before.columns.column
    named = {role: name for role, name in named.items() if table.has_column(name)}
    named |= columns.column
    if table.has_column(named.get(_RESPONSE, _RESPONSE)):
        return Inputs(table.settled(named), None, options)
    if wanted.kinds is None:
        raise InputError(
            f"{stored.folder}: holds no fit by which to estimate new drivers. It was made from a "
            "drivers table of your own, or by an earlier release. Give the new drivers as a "
            "drivers table, or make the run again with reprice."
        )
    if not stored.summary.as_read:  # the run read a drivers table, which may have come of policies
        named = {
            role: name for role, name in wanted.roles.items() if table.has_column(name)
        } | named
    inputs = _open_policies(source, trips, options, stored, named)
    own = [each.name for each in rated if inputs.is_dated and table.has_column(each.name)]
    policies = replace(inputs.policies, choices=replace(inputs.policies.choices, rated=own))
    return replace(inputs, policies=policies, kinds=wanted.kinds)


def _open_policies(
    source: Source,
    trips: Source | None,
    options: ReadingOptions,
    stored: StoredRun,
    named: Mapping[str, str],
) -> Inputs:
    """Open policies with the run's columns. They are cut as the run's were, if they are dated."""
    used = [role.name for role in schema.POLICIES if role.name not in _UNUSED]
    own = {role: name for role, name in named.items() if role in used} | {**options.columns.column}
    options = replace(options, columns=replace(options.columns, column=own))
    theirs = with_the_runs_choices(source, trips, options, stored, used)
    if prepared := stored.summary.prepared:
        basis = options.dates.premium_basis or prepared.prepared.premium_basis
        theirs = replace(theirs, dates=replace(theirs.dates, premium_basis=basis))
    if not trips:
        inputs = open_inputs(source, None, replace(theirs, dates=options.dates))
        if not prepared or "period" in inputs.policies.layout or not inputs.has("start_date"):
            return inputs
    return open_inputs(source, None, theirs, trips)


def ready_to_stage(inputs: Inputs, stored: StoredRun, wanted: Wanted) -> Opened:
    """Return a period table or a drivers table with the columns that the run's offers go by."""
    given = inputs.policies
    if given.roles is schema.DRIVERS:
        table = Opened(given.source, given.pieces, given.layout)
    else:
        table = _as_the_run_read(inputs, wanted.roles)
    layout, card = table.layout, stored.planned.rate_card
    columns = [c for c in layout.columns if not c.role.name.startswith((SPARE, schema.AUDIT))]
    for each in card.card.columns if card else ():
        stored_as = given.has_column(each.stored_as)
        name = find(
            each.stored_as if stored_as else each.name, "the rate card", layout.names, inputs.name
        )
        rule = "must be a number, as it was in the run. Leave it blank if it is unknown."
        kind: schema.Kind = "number" if each.labels is None else "category"
        columns.append(Column(name, Role(RATED + each.stored_as, kind, rule=rule, bands=True)))
    needed = {
        "premium": inputs.options.columns.premium is None,
        "driver_id": bool(stored.summary.settings.experiment.holdout),
        "segment": bool(stored.planned.by_segment or stored.planned.segment_budget),
    }
    if terms := stored.summary.offer:
        is_drivers = given.roles is schema.DRIVERS
        needed["usual_events"] = is_drivers
        needed["usual_distance" if is_drivers else "distance"] = terms.per_distance
    for role in (role for role, is_needed in needed.items() if is_needed and role not in layout):
        raise InputError(
            f"{inputs.name}: has no {role!r} column, which the run's offers go by. Add it, or name "
            f"yours with --column {role}=NAME."
        )
    return table._replace(layout=replace(layout, columns=tuple(columns)))


def _as_the_run_read(inputs: Inputs, roles: Mapping[str, str]) -> Opened:
    """Return a period table with the run's features, and no role that the run found misnamed."""
    given, kinds = inputs.policies, inputs.kinds or {}
    features = set(map(key, kinds))
    unfilled = [*_UNUSED, *(name for name in _SCORES if name not in roles)]
    for role in schema.POLICIES:
        is_feature = features.intersection(map(key, (role.name, *role.aliases)))
        unfilled += [role.name] if is_feature and role.name not in schema.ALSO_FEATURES else []
    columns = dict.fromkeys(unfilled, "") | dict(given.choices.columns)
    choices = replace(given.choices, columns=columns, rated=())
    given = replace(given, roles=(*schema.POLICIES, _CURRENT), choices=choices)
    return given.opened(kinds)
