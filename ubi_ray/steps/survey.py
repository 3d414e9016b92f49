"""A first look at staged policies: the checks that span rows, and the sums that decide the rest."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.dynamics import Array
from ubi_ray.errors import InputError
from ubi_ray.steps.policies import Inputs, Policies, Rows, stage_policies
from ubi_ray.steps.run import Run
from ubi_ray.tables import cells, ids, limits, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.staging import repeats

# Exposures are counted between these edges: shares of a period, then months, then days.
_EXPOSURE_EDGES = (2.5, 13.0)
_LEAST_LABEL_ROWS, _MOST_LABELS = 10, 255


class Sums(NamedTuple):
    facts: Counter[str]
    # By feature and level: rows with a known outcome, and claimants among them. A number's levels
    # are its signs.
    rows: dict[str, Counter[str]]
    claimants: dict[str, Counter[str]]
    findings: Findings


@dataclass(frozen=True)
class Survey:
    policies: Policies
    facts: Counter[str]
    labels: dict[str, tuple[str, ...]]  # the ones common enough to learn from, by feature
    leaks: list[str]
    constant: list[str]  # features that are blank throughout


def read_policies(run: Run, inputs: Inputs, priced: bool) -> Survey:
    """Stage and check the policies. If they are to be `priced`, the latest rows must be whole."""
    with run.step("read", f"Reading {inputs.policies.source.name}"):
        policies, findings = stage_policies(run, inputs)
        needed = [
            role
            for role in ("premium", "probability", "severity")
            if priced and role in inputs.policies.layout
        ]
        needed = [role for role in needed if getattr(run.settings, role, None) is None]
        parts = run.each_bucket(_look, policies, needed)
        run.accept(Findings.merged([findings, *(part.findings for part in parts)]))
    facts = sum((part.facts for part in parts), Counter[str]())
    labels, leaks, blank = {}, [], []
    for role in policies.staged.layout.prefixed(schema.FEATURE):
        rows = sum((part.rows[role.name] for part in parts), Counter[str]())
        claimants = sum((part.claimants[role.name] for part in parts), Counter[str]())
        name = role.name.removeprefix(schema.FEATURE)
        if len(rows) > limits.CATEGORIES:
            raise InputError(
                f"{inputs.policies.source.name}, column {name!r}: has more than "
                f"{limits.CATEGORIES:,} different labels, so it is no category. Leave it out with "
                f"--ignore {name!r}."
            )
        if _gives_claims_away(rows, claimants):
            leaks.append(name)
        if role.kind == "category":
            common = sorted(
                (n for n in rows if n and rows[n] >= _LEAST_LABEL_ROWS), key=lambda n: (-rows[n], n)
            )
            labels[name] = tuple(sorted(common[:_MOST_LABELS]))
        if not (labels[name] if role.kind == "category" else any(rows)):
            blank.append(name)
    unit = _exposure_unit(run, policies, facts)
    return Survey(replace(policies, exposure_unit=unit), facts, labels, leaks, blank)


def _gives_claims_away(rows: Counter[str], claimants: Counter[str]) -> bool:
    """Whether most claimants sit in levels that hold next to nobody else."""
    pure = sum(n for level, n in claimants.items() if n >= 10 and n >= 0.98 * rows[level])
    return 0 < claimants.total() < 0.7 * rows.total() and pure >= 0.5 * claimants.total()


def _exposure_unit(run: Run, policies: Policies, facts: Counter[str]) -> float:
    shares, months, days = (facts[f"exposure {k}"] for k in range(3))
    name = policies.staged.layout.name_of("exposure")
    if days > shares + months:
        unit = policies.calendar.days if policies.calendar else 365.0
        run.notice(f"{name!r} is plainly in days, so it was divided by {unit:.0f}.")
        return unit
    if days or months > 0.2 * shares:
        raise InputError(
            f"{policies.staged.source.name}, column {name!r}: {months + days:,} rows are above "
            f"{_EXPOSURE_EDGES[0]}, but the column is not plainly in days. Give exposure as a "
            "share of a period (6 months of a year is 0.5)."
        )
    return 1.0


def _look(bucket: int, policies: Policies, needed: list[str]) -> Sums:
    findings, staged = Findings(), policies.staged
    rows = policies.rows(bucket, features=True, findings=findings)
    table, latest = rows.table, rows.places == policies.periods - 1
    keys = np.where(
        (rows.drivers < 0) | (rows.places < 0),
        -1,
        rows.drivers.astype(np.int64) * policies.periods + rows.places,
    )
    rule = "must appear once in each period. Remove or merge the repeats."
    if "period" not in staged.layout:
        rule = (
            "must appear once only. Remove the repeats, or name the period with --column "
            "period=NAME."
        )
    staged.fault(findings, table, repeats(keys), "driver_id", rule)
    for role in needed:
        rule = "must be a number in the latest period, whose drivers are the ones priced."
        staged.fault(findings, table, latest & np.isnan(rows.numbers(role)), role, rule)

    discounts, usable = rows.numbers("discount"), ~np.isnan(rows.claimed) & (rows.exposure > 0)
    last_seen = np.zeros(rows.drivers.max(initial=-1) + 2, np.intp)
    np.maximum.at(last_seen, rows.drivers, rows.places)
    claimed = usable & (rows.claimed > 0)
    bands = np.bincount(np.searchsorted(_EXPOSURE_EDGES, rows.exposure), minlength=3)
    facts = {
        "drivers": len(last_seen) - 1,
        "latest rows": latest.sum(),
        "latest discounts": (latest & ~np.isnan(discounts)).sum(),
        "discounts followed": ((discounts > 0) & (rows.places < last_seen[rows.drivers])).sum(),
        "usable": usable.sum(),
        "claimants": claimed.sum(),
        "paid": (claimed & (rows.amounts > 0)).sum(),
        **{f"exposure {k}": count for k, count in enumerate(bands)},
    }
    features = [name for name in table.column_names if name.startswith(schema.FEATURE)]
    levels = {name: _levels(table[name], rows, usable) for name in features}
    return Sums(
        Counter({name: int(count) for name, count in facts.items()}),
        {name: both[0] for name, both in levels.items()},
        {name: both[1] for name, both in levels.items()},
        findings,
    )


def _levels(
    column: pa.ChunkedArray, rows: Rows, usable: Array
) -> tuple[Counter[str], Counter[str]]:
    """Rows and claimants at each level. The blank level is the empty string."""
    if column.type == pa.string():
        coded = ids.single(pc.fill_null(column, "")).dictionary_encode()
        names = coded.dictionary[: 2 * limits.CATEGORIES].to_pylist()
        places = coded.indices.to_numpy()
    else:
        names = ["-", "0", "+", ""]
        places = np.nan_to_num(np.sign(column.to_numpy()) + 1, nan=3).astype(np.intp)
    everyone, claimants = Counter[str](), Counter[str]()
    for counter, mask in ((everyone, usable), (claimants, usable & (rows.claimed > 0))):
        for name, count in zip(names, np.bincount(places[mask]).tolist(), strict=False):
            counter[cells.fold(name)] += count
    return everyone, claimants
