"""A rate card as rate_card.csv states it, for the stages that write it and check it."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ubi_ray.runs.sections import RateCard

FILE = "rate_card.csv"
RATE_TABLE_FILE = "rate_table.csv"  # which a plan by segment has in its place
ROW = "card_row"  # the column of plan/ and offers.csv that has each driver's row


def as_table(filed: RateCard, sizes: Sequence[int]) -> pa.Table:
    """Return the rows of rate_card.csv, given the number of drivers in each."""
    columns: dict[str, Any] = {"row": range(1, len(sizes) + 1), "drivers": sizes}
    for column, own in zip(filed.card.columns, zip(*filed.card.rows, strict=True), strict=True):
        name, missing = column.name, ["yes" if each.missing else "no" for each in own]
        if column.labels is None:
            columns[f"{name}_from"] = pa.array([each.low for each in own], pa.float64())
            columns[f"{name}_to"] = pa.array([each.high for each in own], pa.float64())
            columns[f"{name}_missing"] = missing
        else:
            columns[name] = pa.array([_joined(each.labels) for each in own], pa.string())
            columns[f"{name}_missing"] = columns[f"{name}_unseen"] = missing
    by_period = enumerate(zip(*filed.by_row, strict=True), 1)
    return pa.table(columns | {f"discount_{t}": own for t, own in by_period})


def _joined(labels: list[str] | None) -> str | None:
    """Return labels joined by bars, with a backslash before any bar or backslash inside one."""
    if labels is None:
        return None
    return "|".join(each.replace("\\", "\\\\").replace("|", "\\|") for each in labels)
