"""Comparing a plan between groups of drivers, such as the sexes or bands of age."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.runs.sections import AuditedGroup, Group
from ubi_ray.tables import cells, ids

# What is summed for any group of drivers. Discounts are means over the plan's periods.
MEASURES = ("drivers", "discounted", "first_discount", "discount", "rewards", "saving", "claims")
_MOST_GROUPS, _SHOWN_GROUPS = 3000, 15


def _as_number(label: str) -> float | None:
    try:
        return float(label) if np.isfinite(float(label)) else None
    except ValueError:
        return None


def add(groups: dict[str, Floats], column: Any, measures: Floats) -> None:
    """Add some drivers' measures to their groups, which `column` names."""
    coded = pc.fill_null(cells.as_text(ids.single(column)), "").dictionary_encode()
    sums = np.array([np.bincount(coded.indices.to_numpy(), measure) for measure in measures]).T
    for label, measured in zip(coded.dictionary.to_pylist(), sums, strict=True):
        if "." in label and (number := _as_number(label)) is not None:
            label = f"{float(f'{number:.3g}'):g}" if number % 1 else f"{number:.0f}"
        if label not in groups and len(groups) >= _MOST_GROUPS:
            number = _as_number(label)
            label = "(others)" if number is None else f"{float(f'{number:.2g}'):g}"
        groups[label] = groups.get(label, 0.0) + measured


def described(group: int | str, sums: Floats) -> Group:
    """Return a group's totals and means, from its sums of MEASURES."""
    drivers, *means, rewards, saving, claims = sums.tolist()
    discounted, first, mean, claims = (each / drivers for each in (*means, claims))
    return Group(group, int(drivers), discounted, first, mean, claims, rewards, saving)


def compared(shards: list[dict[str, Floats]]) -> list[AuditedGroup]:
    """Return a row for each group, from each shard's sums of MEASURES by label.

    Many numbers become five bands, and rare labels become one group.
    """
    merged: dict[str, Any] = defaultdict(float)
    spelling: dict[str, str] = {}
    for label, sums in sorted(
        ((k, v) for shard in shards for k, v in shard.items()),
        key=lambda item: (-item[1][0], item[0]),
    ):
        merged[spelling.setdefault(cells.fold(label), label)] += sums
    blank = {"(blank)": merged.pop("")} if "" in merged else {}
    values = {label: number for label in merged if (number := _as_number(label)) is not None}
    numeric = len(values) == len(merged)
    labels = sorted(
        merged, key=(lambda label: values[label]) if numeric else (lambda label: -merged[label][0])
    )
    if len(labels) > _SHOWN_GROUPS and numeric:
        counts = np.array([merged[label][0] for label in labels])
        bands = (5 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(np.intp)
        members = [
            [label for label, b in zip(labels, bands, strict=True) if b == band]
            for band in np.unique(bands)
        ]
        groups: dict[str, Any] = {
            " to ".join(dict.fromkeys([own[0], own[-1]])): sum(merged[label] for label in own)
            for own in members
        }
    else:
        groups = {label: merged[label] for label in labels[:_SHOWN_GROUPS]}
        for label in labels[_SHOWN_GROUPS:]:
            groups["(others)"] = groups.get("(others)", 0.0) + merged[label]
    rows = [described(label, sums) for label, sums in (groups | blank).items()]
    largest = max(rows, key=lambda row: row.drivers)
    discount, claims = largest.mean_discount, largest.expected_claims
    return [
        AuditedGroup(
            **asdict(row),
            discount_ratio=row.mean_discount / discount if discount else None,
            claims_ratio=row.expected_claims / claims if claims else None,
        )
        for row in rows
    ]
