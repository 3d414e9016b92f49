"""Comparing a plan between groups of drivers, such as the sexes or bands of age."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.runs.sections import AuditedGroup, Group
from ubi_ray.stages.planning import impact
from ubi_ray.tables import cells, ids

# What is summed for any group of drivers. Discounts are means over the plan's periods.
MEASURES = ("drivers", "discounted", "first_discount", "discount", "rewards", "saving", "claims")
_MOST_GROUPS, _SHOWN_GROUPS = 3000, 15


def _as_number(label: str) -> float | None:
    try:
        return float(label) if np.isfinite(float(label)) else None
    except ValueError:
        return None


@dataclass(frozen=True)
class GroupSums:
    """A group's sums of MEASURES, and its figures by band of change as `impact` tallies them."""

    measures: Floats
    bands: Floats

    @property
    def drivers(self) -> float:
        """The number of drivers in the group."""
        return float(self.measures[0])


def joined(groups: Iterable[GroupSums]) -> GroupSums:
    """Return the sums of several groups together."""
    measures, bands = zip(*((each.measures, each.bands) for each in groups), strict=True)
    return GroupSums(reduce(np.add, measures), reduce(impact.merged, bands))


def add(
    groups: dict[str, GroupSums], column: Any, measures: Floats, rises: Floats, premium: Floats
) -> None:
    """Add the sums of some drivers to those of their groups, which `column` names."""
    coded = pc.fill_null(cells.as_text(ids.single(column)), "").dictionary_encode()
    places: dict[str, int] = {}
    of_labels, new = [], 0
    for label in coded.dictionary.to_pylist():
        if "." in label and (number := _as_number(label)) is not None:
            label = f"{float(f'{number:.3g}'):g}" if number % 1 else f"{number:.0f}"
        if label not in groups and label not in places and len(groups) + new >= _MOST_GROUPS:
            number = _as_number(label)
            label = "(others)" if number is None else f"{float(f'{number:.2g}'):g}"
        new += label not in groups and label not in places
        of_labels.append(places.setdefault(label, len(places)))
    own = np.array(of_labels, np.intp)[coded.indices.to_numpy()]
    sums = np.array([np.bincount(own, measure) for measure in measures]).T
    bands = impact.tallied(own, len(places), rises, premium)
    for label, place in places.items():
        found = GroupSums(sums[place], bands[place])
        groups[label] = joined([groups[label], found]) if label in groups else found


def described(group: int | str, sums: Floats) -> Group:
    """Return a group's totals and means, from its sums of MEASURES."""
    drivers, *means, rewards, saving, claims = sums.tolist()
    discounted, first, mean, claims = (each / drivers for each in (*means, claims))
    return Group(group, int(drivers), discounted, first, mean, claims, rewards, saving)


def shown_groups(shards: list[dict[str, GroupSums]]) -> dict[str, GroupSums]:
    """Return the groups to show, from each shard's sums by label.

    Many numbers become five bands, and rare labels become one group.
    """
    alike: dict[str, list[GroupSums]] = defaultdict(list)
    spelling: dict[str, str] = {}
    for label, sums in sorted(
        (item for shard in shards for item in shard.items()),
        key=lambda item: (-item[1].drivers, item[0]),
    ):
        alike[spelling.setdefault(cells.fold(label), label)].append(sums)
    merged = {label: joined(own) for label, own in alike.items()}
    blank = {"(blank)": merged.pop("")} if "" in merged else {}
    values = {label: number for label in merged if (number := _as_number(label)) is not None}
    numeric = len(values) == len(merged)
    labels = sorted(merged, key=lambda label: values[label] if numeric else -merged[label].drivers)
    members: dict[str, list[str]] = defaultdict(list)
    if len(labels) > _SHOWN_GROUPS and numeric:
        counts = np.array([merged[label].drivers for label in labels])
        bands = (5 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(np.intp)
        for band in np.unique(bands):
            own = [label for label, b in zip(labels, bands, strict=True) if b == band]
            members[" to ".join(dict.fromkeys([own[0], own[-1]]))] = own
    else:
        for place, label in enumerate(labels):
            members[label if place < _SHOWN_GROUPS else "(others)"].append(label)
    return {name: joined(merged[label] for label in own) for name, own in members.items()} | blank


def compared(groups: dict[str, GroupSums]) -> list[AuditedGroup]:
    """Return a row for each group, with its means over those of the largest."""
    rows = [described(label, sums.measures) for label, sums in groups.items()]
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
