"""One column of raw cells, as the typed values that its role calls for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.tables import dates, numbers
from ubi_ray.tables.schema import Role

ReportFault = Callable[[Any, str], None]  # which cells break which rule

_YES, _NO = ("yes", "y", "true", "t", "oui", "ja"), ("no", "n", "false", "f", "non", "nein")


def holds_numbers(column: pa.Array) -> bool:
    kind = column.type
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def as_text(column: pa.Array) -> pa.Array:
    """Cells of any type as text, with whole numbers written in full."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column).cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less_equal(pc.abs(column), 2.0**53))
        digits = pc.if_else(whole, column, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, column.cast(pa.string()))
    if pa.types.is_nested(column.type) or pa.types.is_interval(column.type):
        return pa.array(
            [None if cell is None else str(cell) for cell in column.to_pylist()], pa.string()
        )
    return column.cast(pa.string())


def to_numbers(
    column: pa.Array, role: Role, mark: str | None, report_fault: ReportFault
) -> pa.Array:
    """Floats, with NaN for blanks."""
    unread = np.zeros(len(column), bool)
    if holds_numbers(column):
        parsed = column.cast(pa.float64(), safe=False)
    else:
        if role.kind == "count":
            column = _map_distinct(column, _answers_as_counts)
        if mark is None:
            rule = (
                "could have a decimal mark or a thousands separator. Say which mark is decimal: "
                "--decimal point or comma."
            )
            report_fault(pc.fill_null(pc.match_substring_regex(column, r"\d[.,]\d"), False), rule)
            return pa.array(np.full(len(column), np.nan))
        parsed, not_numbers = numbers.parse(column, mark)
        if not_numbers is not None:
            unread = not_numbers.to_numpy(zero_copy_only=False)
            general = "must be a number. Correct the cell, or leave it blank if it is unknown."
            bounded = np.isfinite(role.high)
            report_fault(
                unread, (general if role.blanks else "must be a number.") if bounded else role.rule
            )
    values = parsed.to_numpy(zero_copy_only=False)
    report_fault((values < role.low) | (values > role.high) | np.isinf(values), role.rule)
    if not role.blanks:
        report_fault(
            np.isnan(values) & ~unread, "must not be blank. Fill it in, or remove the row."
        )
    return pa.array(values)


def to_years(column: pa.Array, role: Role) -> pa.Array:
    """Dates as floats, with NaN for anything else."""
    years = _map_distinct(as_text(column), lambda text: dates.as_years(text, role.formats))
    return pa.array(years.to_numpy(zero_copy_only=False))


def to_text(column: pa.Array, role: Role, trim_ids: bool, report_fault: ReportFault) -> pa.Array:
    """Text, with null for blanks. Ids from typed files stay exactly as they are."""
    if role.kind == "id" and pa.types.is_floating(column.type):
        exact_below = 2.0 ** (53 if column.type == pa.float64() else 24)
        lossy = pc.fill_null(pc.greater(pc.abs(column), exact_below), False)
        report_fault(
            lossy, "is stored as a decimal number too large to be exact. Export ids as text."
        )
    text = as_text(column)
    if role.kind == "id":
        trimmed = pc.utf8_trim_whitespace(text)
        text = pc.if_else(pc.equal(trimmed, ""), None, trimmed if trim_ids else text)
    else:
        tidy = {"label": _normalize_spaces, "period": _period}.get(role.kind, _category)
        text = _map_distinct(text, tidy)
    if not role.blanks:
        report_fault(text.is_null(), "must not be blank. Fill it in, or remove the row.")
    return text


def fold(label: str) -> str:
    """A label in the form in which labels are compared."""
    return "".join(label.casefold().split())


def _map_distinct(text: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    coded = text.dictionary_encode()
    return convert(coded.dictionary).take(coded.indices)


def _normalize_spaces(text: pa.Array) -> pa.Array:
    text = pc.utf8_normalize(pc.replace_substring_regex(text, r"[\s\p{Zs}]+", " "), "NFC")
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def _category(text: pa.Array) -> pa.Array:
    return numbers.blanks_to_null(_normalize_spaces(text))


def _period(text: pa.Array) -> pa.Array:
    return dates.without_times(_category(text))


def _answers_as_counts(text: pa.Array) -> pa.Array:
    word = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    text = pc.if_else(pc.is_in(word, pa.array(_YES)), "1", text)
    return pc.if_else(pc.is_in(word, pa.array(_NO)), "0", text)
