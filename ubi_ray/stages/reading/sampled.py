"""Staging policies and claims, each with a sample of its drivers by which to judge its columns.

Each function adds to `said` a sentence for whatever it decides.
"""

from dataclasses import replace

from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.reading.opening import Given, Inputs
from ubi_ray.tables import limits
from ubi_ray.tables.meaning import claims_table, roles
from ubi_ray.tables.meaning.evidence import Evidence, Ruling
from ubi_ray.tables.staging import Receipt

_EXCERPT_ROWS = 20_000


def obeyed(table: Given, rulings: list[Ruling], said: set[str]) -> Given:
    """Return the table with some rulings on its roles applied."""
    said.update(ruling.why for ruling in rulings)
    return table.settled({ruling.role: ruling.column for ruling in rulings})


def stage_rows(
    workspace: Workspace, log: RunLog, inputs: Inputs, said: set[str]
) -> tuple[Inputs, Evidence, Receipt]:
    """Stage the policies, and again if columns that looked like numbers turn out to hold codes."""
    seen, receipt = _staged(workspace, log, inputs, inputs.policies, "policies")
    if inputs.kinds is None and (codes := roles.find_codes(seen, receipt.findings)):
        said.update(
            f"{name!r} holds codes with letters, so it is read as labels." for name in codes
        )
        inputs = replace(inputs, policies=inputs.policies.with_labels(codes))
        seen, receipt = _staged(workspace, log, inputs, inputs.policies, "policies")
    return inputs, seen, receipt


def stage_claims(
    workspace: Workspace,
    log: RunLog,
    inputs: Inputs,
    policies: Evidence,
    of_policies: Receipt,
    said: set[str],
) -> tuple[Given, Evidence, Receipt]:
    """Stage the claims, and again until it is settled whose they are and which are valuations."""
    assert inputs.claims
    if "driver_id" not in policies.staged.layout:
        raise InputError(
            f"{inputs.name}: has no 'driver_id' column to join --claims on. "
            "Name it with --column driver_id=NAME."
        )
    given = inputs.claims
    while True:
        seen, receipt = _staged(workspace, log, inputs, given, "claims")
        ruling = claims_table.find_owner(seen, of_policies.excerpt)
        if not (rulings := [ruling] if ruling else claims_table.find_valuations(seen)):
            break
        given = obeyed(given, rulings, said)
    if "driver_id" not in given.layout:
        raise InputError(
            f"{given.source.name}: has no 'driver_id' column to join the policies on. Add one, or "
            "name yours with --column claims.driver_id=NAME."
        )
    return given, seen, receipt


def _staged(
    workspace: Workspace, log: RunLog, inputs: Inputs, table: Given, name: str
) -> tuple[Evidence, Receipt]:
    """Stage one of the two tables, and return a sample of its rows to judge its roles by."""
    named = inputs.options.features
    if table is not inputs.policies:
        opened = table.opened({})
    elif inputs.has_own_scores:
        # No risk model needs the features, but they can still tell who responds and who leaves.
        learns = inputs.has("discount") or inputs.learns_from_features
        opened = table.opened(None if learns else {}, lenient=True)
    else:
        opened = table.opened(inputs.kinds, inputs.lenient)
    size = min(_EXCERPT_ROWS, limits.BATCH_CELLS // max(len(opened.layout.columns), 1))
    staged, receipt = stage(workspace, log, opened, name, inputs.options.files.decimal, size)
    features = (*named.features, *named.category, *named.harsh, *(inputs.kinds or ()))
    excerpt = staged.in_order(receipt.excerpt.tables)
    return Evidence(staged, excerpt, table.choices.columns, features), receipt
