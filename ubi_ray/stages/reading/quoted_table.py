"""Reading the drivers to be quoted for, just as the run read its own.

They may be a single row, which shows nothing by its values. So each column's role, unit and kind
is the run's, and none is judged afresh.
"""

from collections.abc import Mapping
from dataclasses import replace

from ubi_ray.errors import InputError
from ubi_ray.runs.provenance import Conventions
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages.reading.like_a_run import with_the_runs_choices
from ubi_ray.stages.reading.opening import Given, Inputs, open_inputs
from ubi_ray.stages.records import ReadingOptions, Wanted
from ubi_ray.tables import schema
from ubi_ray.tables.layout import Column, Layout, Opened, find
from ubi_ray.tables.schema import FEATURE, RATED, Role, key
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

    def held(roles: Mapping[str, str]) -> dict[str, str]:
        """Return those of some roles whose columns the table has."""
        return {role: name for role, name in roles.items() if table.has_column(name)}

    named = ({} if stored.summary.as_read else held(before.columns.column)) | dict(columns.column)
    if table.has_column(named.get(_RESPONSE, _RESPONSE)):
        return Inputs(table.settled(named), None, options)
    if wanted.kinds is None:
        raise InputError(
            f"{stored.folder}: holds no fit by which to estimate new drivers. It was made from a "
            "drivers table of your own, or by an earlier release. Give the new drivers as a "
            "drivers table, or make the run again with reprice."
        )
    if not stored.summary.as_read:  # the run read a drivers table, which may have come of policies
        named = held(wanted.conventions.roles) | named
    inputs = _open_policies(source, trips, options, stored, named)
    # Dated policies keep these columns as they are cut.
    choices = replace(inputs.policies.choices, rated=[each.name for each in rated])
    return replace(inputs, policies=replace(inputs.policies, choices=choices), kinds=wanted.kinds)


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
    given, card, conventions = inputs.policies, stored.planned.rate_card, wanted.conventions
    given = replace(given, choices=replace(given.choices, protects=False))
    kinds = {} if given.roles is schema.DRIVERS else wanted.kinds or {}
    if given.roles is not schema.DRIVERS:
        unfilled = dict.fromkeys(_unfilled_roles(conventions), "")
        given = replace(given, roles=(*schema.POLICIES, _CURRENT))
        given = given.settled(unfilled | dict(given.choices.columns))
    layout, columns = given.layout, list(given.layout.columns)
    for name, is_label in kinds.items():
        spelt = find(name, "the run", layout.names, inputs.name)
        role = _role(FEATURE + name, "category" if is_label else "number")
        if formats := conventions.dates.get(name):
            role = replace(role, kind="date", formats=formats)
        columns.append(Column(spelt, role))
    for each in card.card.columns if card else ():
        name = each.stored_as if given.has_column(each.stored_as) else each.name
        spelt = find(name, "the rate card", layout.names, inputs.name)
        columns.append(Column(spelt, _role(RATED + each.stored_as, each.kind)))
    _require_roles(inputs, layout, stored)
    return Opened(given.source, given.pieces, replace(layout, columns=tuple(columns)))


def _role(name: str, kind: schema.Kind) -> Role:
    """Return the role of a feature or of a column of the card."""
    rule = "must be a number, as it was in the run. Leave it blank if it is unknown."
    return Role(name, kind, rule=rule, bands=True)


def _unfilled_roles(conventions: Conventions) -> list[str]:
    """Return the roles that no column may take by its name, since none did so in the run."""
    others = set(map(key, conventions.others))
    misnamed = [r.name for r in schema.POLICIES if others & set(map(key, (r.name, *r.aliases)))]
    return [*_UNUSED, *misnamed, *(name for name in _SCORES if name not in conventions.roles)]


def _require_roles(inputs: Inputs, layout: Layout, stored: StoredRun) -> None:
    """Raise InputError if no column fills a role without which the run can make no offer."""
    needed = {
        "premium": inputs.options.columns.premium is None,
        "driver_id": bool(stored.summary.settings.experiment.holdout),
        "segment": bool(stored.planned.by_segment or stored.planned.segment_budget),
    }
    if terms := stored.summary.offer:
        is_drivers = inputs.policies.roles is schema.DRIVERS
        needed["usual_events"] = is_drivers
        needed["usual_distance" if is_drivers else "distance"] = terms.per_distance
    for role in (role for role, is_needed in needed.items() if is_needed and role not in layout):
        raise InputError(
            f"{inputs.name}: has no {role!r} column, which the run's offers go by. Add it, or name "
            f"yours with --column {role}=NAME."
        )
