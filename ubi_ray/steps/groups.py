"""Comparing a plan between groups of drivers, such as the sexes or bands of age."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ubi_ray.dynamics import Array
from ubi_ray.tables import cells, ids

# What is summed for any group of drivers. Discounts are means over the plan's periods.
MEASURES = ("drivers", "discounted", "first_discount", "discount", "claims", "rewards", "saving")
_MOST_GROUPS, _SHOWN_GROUPS = 3000, 15


def _as_number(label: str) -> float | None:
    try:
        return float(label) if np.isfinite(float(label)) else None
    except ValueError:
        return None


def add(groups: dict[str, Array], column: Any, measures: Array) -> None:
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


def described(group: Any, sums: Array) -> dict[str, Any]:
    drivers, discounted, first, mean, claims, rewards, saving = sums.tolist()
    return {
        "group": group,
        "drivers": int(drivers),
        "share_discounted": discounted / drivers,
        "first_discount": first / drivers,
        "mean_discount": mean / drivers,
        "expected_claims": claims / drivers,
        "rewards": rewards,
        "saving": saving,
    }


def audit(shards: list[dict[str, Array]]) -> list[dict[str, Any]]:
    """A row for each group. Many numbers become five bands, and rare labels become one group."""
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
        groups = {
            " to ".join(dict.fromkeys([own[0], own[-1]])): sum(merged[label] for label in own)
            for own in members
        }
    else:
        groups = {label: merged[label] for label in labels[:_SHOWN_GROUPS]}
        for label in labels[_SHOWN_GROUPS:]:
            groups["(others)"] = groups.get("(others)", 0.0) + merged[label]
    rows = [described(label, sums) for label, sums in (groups | blank).items()]
    largest = max(rows, key=lambda row: row["drivers"])
    for row in rows:
        for name, ratio in (
            ("mean_discount", "discount_ratio"),
            ("expected_claims", "claims_ratio"),
        ):
            row[ratio] = row[name] / largest[name] if largest[name] else None
    return rows
