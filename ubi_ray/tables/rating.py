"""The columns of `--rate-by`: reading them, and refusing those that no offer could be set by."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isnan

import pyarrow as pa

from ubi_ray.errors import InputError
from ubi_ray.tables import numbers, schema
from ubi_ray.tables.layout import Choices, Column, Layout, Opened, find, first_values, infer_role
from ubi_ray.tables.schema import AUDIT, FEATURE, PART, RESERVED, SPARE, key

# Of the columns that have a role, only these are facts about a driver when an offer is made.
_KNOWN_ROLES = ("premium", "segment", "probability", "severity", "usual_events", "current_discount")
_OUTCOME, _NOT_KNOWN = "is an outcome", "is not known when the offer is made"
_REFUSED = {
    "driver_id": "names the driver, and a card must also serve drivers who have yet to join",
    "period": "is the same for every driver who is priced",
    "claim_count": f"counts the period's claims, so it {_OUTCOME}",
    "claim_amount": f"holds the period's claims, so it {_OUTCOME}",
    "earned": f"is the share of a stake that was earned, so it {_OUTCOME}",
    "discount": f"is what the card decides, so it {_NOT_KNOWN}",
    "trial": f"records a random draw, so it {_NOT_KNOWN}",
    "exposure": f"is the time that the policy turned out to run, so it {_NOT_KNOWN}",
    "reported": f"is the share of the claims that have come in, so it {_NOT_KNOWN}",
    **dict.fromkeys(
        ("in_force", "end_date", "cancel_date"), f"says when a policy ended, so it {_NOT_KNOWN}"
    ),
}
_ROLE_BY_NAME = {key(name): r.name for r in schema.POLICIES for name in (r.name, *r.aliases)}


def stored_name(name: str) -> str:
    """Return a column's name in a drivers table, with `_rated` added if the name is reserved."""
    return f"{name}_rated" if key(name) in RESERVED else name


def as_written(table: pa.Table, rated: Mapping[str, str]) -> dict[str, pa.ChunkedArray]:
    """Return the columns of a card under their names in a drivers table, from `staged_roles`."""
    return {stored_name(name): table[role] for name, role in rated.items()}


def _refusal(name: str, why: str) -> InputError:
    """Return the error for a column that cannot be on a card."""
    return InputError(f"--rate-by {name}: that column {why}. Draw the card on other columns.")


def _spelt(name: str, table: str, layout: Layout) -> str:
    """Return the header's spelling of a column of the card, which a run may have renamed."""
    stored = stored_name(name)
    return find(
        stored if key(stored) in map(key, layout.names) else name, "--rate-by", layout.names, table
    )


def with_rated_columns(table: Opened, choices: Choices) -> Opened:
    """Return the table with each column of the card read as a feature, unless it has a role.

    That has it checked as features are. One that the layout has `left_out` is still not learnt
    from. A column of bands, such as `6-7`, is read as labels, which can be looked up as they stand.
    """
    layout, labelled = table.layout, set(map(key, choices.categories))
    names = [_spelt(name, table.source.name, layout) for name in choices.rated]
    # A feature keeps its place among the columns, since that is its place in a new model.
    columns = {role.name: Column(name, role) for name, role in layout.columns}
    for name, values in first_values(table, names).items():
        own = [role for each, role in layout.columns if each == name]
        if any(role.name in _KNOWN_ROLES or role.name in _REFUSED for role in own):
            continue
        role = next((role for role in own if role.name.startswith(FEATURE)), None)
        if role is None or choices.kinds is None:  # and otherwise the model has settled its kind
            role = role or infer_role(FEATURE + name, name, values, choices.date_order)
            if key(name) in labelled or _has_bands(values):
                role = schema.Role(role.name, "category")
        columns.pop(SPARE + name, None)
        columns[role.name] = Column(name, replace(role, lenient=False))
    return table._replace(layout=replace(layout, columns=tuple(columns.values())))


def _has_bands(values: pa.Array) -> bool:
    """Return whether any of some cells is a band of numbers."""
    return not all(isnan(numbers.band_value(cell)) for cell in values.unique().to_pylist())


def staged_roles(
    table: str, layout: Layout, choices: Choices, unfit: Mapping[str, str]
) -> dict[str, str]:
    """Return the role under which each column of the card is staged, by the column's name.

    `unfit` gives the reason against each feature whose values give an outcome away. Raise
    InputError for a column that cannot be on a card.
    """
    found = {}
    for asked in choices.rated:
        name = _spelt(asked, table, layout)
        roles = [role for each, role in layout.columns if each == name]
        if why := _objection(name, roles, choices):
            raise _refusal(asked, why)
        if name in unfit:
            raise _refusal(asked, f"{unfit[name]}, so it is an outcome, or is not known beforehand")
        shown = name if key(name) == key(asked) else asked
        found[shown] = next(r.name for r in roles if r.name.startswith((*_KNOWN_ROLES, FEATURE)))
    return found


def _objection(name: str, roles: Sequence[schema.Role], choices: Choices) -> str | None:
    """Return why a column with these roles cannot be on a card, if there is a reason."""
    held = [role.name for role in roles if ":" not in role.name]
    if any(role.name.startswith(AUDIT) for role in roles):
        return "is audited. The report compares discounts by it, so it may not set them"
    if any(role.name.startswith(PART) for role in roles):
        return _REFUSED["driver_id"]
    # A column keeps the meaning of its name unless the user has given that role to another.
    if not held and (named := _ROLE_BY_NAME.get(key(name))) and named not in choices.columns:
        held = [named]
    if why := next((_REFUSED[role] for role in held if role in _REFUSED), None):
        return why
    if key(name) in map(key, choices.ignore):
        return "is named in --ignore"
    if any(role.kind in ("date", "day") for role in roles):
        return "holds dates, and a card needs a number that keeps its meaning, such as an age"
    if set(held) - {*_KNOWN_ROLES, *schema.ALSO_FEATURES}:
        return "is a parameter of the plan, and not a fact that a policy system could look up"
    stem, _, ending = key(name).rpartition("_")
    is_derived = ending in ("from", "to", "missing", "unseen") and stem in map(key, choices.rated)
    if is_derived or re.fullmatch(r"row|drivers|discount_\d+", key(name)):
        return "has the name of one of the card's own columns, and must be renamed"
    return None
