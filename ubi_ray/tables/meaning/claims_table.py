"""Rules for a separate claims table: find its driver column, and any repeated valuations."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.tables import cells, hints, ids
from ubi_ray.tables.claims import as_sortable_times
from ubi_ray.tables.layout import Column, Layout
from ubi_ray.tables.meaning.evidence import Evidence, Ruling, are_whole, distinct
from ubi_ray.tables.numbers import parse
from ubi_ray.tables.schema import Role
from ubi_ray.tables.staging import KEY, Excerpt, codes, numbers
from ubi_ray.tables.text_files import Batch

_MOST_CLAIMS, _MOST_OFFERED = 20, 4  # in one row, and columns that are named to the user
_FEW_CLAIMS = 10  # with fewer claims than this to go on, no rule is applied


def find_owner(evidence: Evidence, policies: Excerpt) -> Ruling | None:
    """Return a ruling on which column names each claim's driver, or None to change nothing.

    A candidate has at least 80% of its values among the ids in `policies`, the policy table's
    excerpt. A claim's own serial number can match those by chance, so a column that merely counts
    up is passed over for one that does not. Raise InputError if two columns are equally plausible.
    """
    if "driver_id" in evidence.settled or not policies.tables:
        return None
    layout, total = evidence.staged.layout, evidence.staged.rows_before[-1]
    held = policies.tables[0][KEY].to_numpy()

    def matches(column: Column) -> float:
        """Return the share of a column's values that are policy ids, or NaN if it is unclear."""
        keys = ids.hashes(_text(evidence, column))
        looked_for = keys[keys < policies.ceiling]  # the excerpt holds no other drivers
        if len(looked_for) < _FEW_CLAIMS or len(np.unique(keys)) < 0.1 * len(keys):
            return np.nan
        return float(np.isin(looked_for, held).mean())

    def counts_up(column: Column) -> bool:
        """Return whether a column is like a serial number, with about one value for each row."""
        text = pc.unique(_text(evidence, column))
        values = parse(pc.replace_substring_regex(text, r"^\D*", ""), ".")[0]
        values = values.to_numpy(zero_copy_only=False)
        return len(text) > 0.3 * len(evidence.table) and bool(np.ptp(values) < 1.05 * total)

    rivals = [c for c in evidence.others if c.role.kind != "date" and matches(c) >= 0.8]
    rivals = [column for column in rivals if not counts_up(column)] or rivals
    named = next((column for column in layout.columns if column.role.name == "driver_id"), None)
    if not rivals or (named and not matches(named) < 0.4 and not counts_up(named)):
        return None
    if named and not matches(named) < 0.4 and all(map(counts_up, rivals)):
        return None
    if len(rivals) > 1:
        rivals = [column for column in rivals if hints.suggests(column.name, "id")] or rivals
    name = rivals[0].name
    if len(rivals) > 1 or (named and matches(named) >= 0.4):
        other = named.name if named else rivals[1].name
        raise evidence.ambiguity_error(
            name,
            f"could name each claim's driver, and so could {other!r}. Say which, as in --column "
            f"claims.driver_id={name}.",
        )
    why = f"In the claims, {name!r} holds the policies' ids, so it is taken as the driver."
    return Ruling("driver_id", name, why)


def _text(evidence: Evidence, column: Column) -> pa.Array:
    """Return a column of the sample as text, in which form it can be hashed as an id."""
    return cells.as_text(ids.single(evidence.table[column.role.name]))


def find_valuations(evidence: Evidence) -> list[Ruling]:
    """Return rulings for the `valuation` and `claim_id` roles, if claims are listed repeatedly.

    A valuation column holds a few dates, on which the same claims appear again. It is accepted if
    its name suggests a valuation. If it does not, but the repeated amounts seldom fall, the rows
    could be valuations or payments, and InputError asks the user which.
    """
    table = evidence.table
    if not evidence.lacks("valuation") or len(table) < _FEW_CLAIMS:
        return []
    drivers, amounts = codes(table["driver_id"]).astype(float), numbers(table, "claim_amount")
    # The ways to identify a claim, by column name. The empty name uses only the known roles.
    claims = {"": drivers}
    for name in (name for name in ("loss_date", "period") if name in table.column_names):
        claims[""] = drivers * len(table) + codes(table[name])
    if "claim_id" in table.column_names:
        claims = {"": drivers * len(table) + codes(table["claim_id"])}
    elif "claim_id" not in evidence.settled:
        for column in evidence.others:
            if distinct(values := evidence.values(column)) == distinct(values, drivers):
                claims[column.name] = values
    for column in evidence.others:
        when = evidence.values(column)
        when = when if column.role.is_numeric else as_sortable_times(table[column.role.name])
        named = hints.suggests(column.name, "valuation")
        if np.isnan(when).any() or not 1 < distinct(when) <= len(table) / (1 if named else 10):
            continue
        repeating = [name for name in claims if distinct(claims[name]) < 0.9 * len(table)]
        if not repeating:
            break
        claim = max(repeating, key=lambda name: distinct(claims[name]))
        order = np.lexsort((when, claims[claim]))
        again = (np.diff(claims[claim][order]) == 0) & (np.diff(when[order]) > 0)
        before, after = amounts[order][:-1][again], amounts[order][1:][again]
        if again.sum() < 0.1 * len(table):
            continue
        if named:
            why = f"Claims are listed at each {column.name!r}, so each counts once, at its latest."
            found = [Ruling("valuation", column.name, why)]
            return found + ([Ruling("claim_id", claim, why)] if claim else [])
        if np.mean(after >= 0.9 * before) >= 0.8:
            raise evidence.ambiguity_error(
                column.name,
                "lists the same claims again. If they are valuations, give --column "
                f"valuation={column.name} to take the latest"
                + (f" and --column claim_id={claim}" if claim else "")
                + ". If they are payments, give --column valuation= to add them up.",
            )
    return []


def likely_claim_columns(first: Batch, layout: Layout) -> dict[str, list[str]]:
    """Return the columns that may hold `claim_count`, and those that may hold `claim_amount`.

    They are judged by a table's `first` rows. Claims are mostly zero, and counts are small. Columns
    that are named like claims come first, and the others are offered only if there are none.
    """
    found: dict[str, list[tuple[bool, str]]] = {"claim_count": [], "claim_amount": []}
    for name, column in zip(map(str.strip, first.names), first.columns, strict=True):
        if name not in layout.names or name in layout.roles.values():
            continue
        try:
            read = cells.to_numbers(column[:5000], Role(name, "count"), ".", lambda *_: None)
        except pa.ArrowException:  # such as raw bytes
            continue
        values = read.to_numpy()
        filled, is_named = values[values > 0], hints.suggests(name, "claims")
        is_count = are_whole(filled) and filled.max(initial=0) <= _MOST_CLAIMS
        is_named = is_named or (not is_count and hints.suggests(name, "paid"))
        is_rare = 0 < len(filled) < 0.3 * len(values) and (values >= 0).sum() > len(filled)
        if is_rare or (is_named and not np.isnan(values).all()):
            found["claim_count" if is_count else "claim_amount"].append((is_named, name))
    any_named = any(is_named for each in found.values() for is_named, _ in each)
    return {
        role: [name for is_named, name in each if is_named == any_named][:_MOST_OFFERED]
        for role, each in found.items()
    }
