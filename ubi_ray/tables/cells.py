"""Convert one column of raw cells to the type that its role calls for: floats or text."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.tables import dates, numbers
from ubi_ray.tables.schema import Role

# Called with a mask of the cells that break a rule, and the rule as the user should read it.
ReportFault = Callable[[Any, str], None]

_YES, _NO = ("yes", "y", "true", "t", "oui", "ja"), ("no", "n", "false", "f", "non", "nein")
# A policy's status, which counts as yes or no.
_RUNNING = ("active", "in force", "in_force", "inforce", "live", "renewed")
_ENDED = ("cancelled", "canceled", "lapsed", "terminated", "expired", "ended")
NOT_BLANK = "must not be blank. Fill it in, or remove the row."


def holds_numbers(column: pa.Array) -> bool:
    """Return whether the column's Arrow type is numeric. Text that spells numbers is not."""
    kind = column.type
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def as_text(column: pa.Array) -> pa.Array:
    """Return cells of any type as text, with a whole float written as an integer: 7.0 as "7"."""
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
    """Return a column as float64, with NaN for blanks, and report cells that break a rule.

    `mark` is the decimal mark of a text column, "." or ",". None means that it could be either: the
    cells that depend on it are then reported, and the whole result is NaN.
    """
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
            if role.bands:
                bands = _map_distinct(pc.if_else(not_numbers, column, None), _band_values)
                parsed = pc.coalesce(parsed, bands)
                not_numbers = pc.and_(not_numbers, bands.is_null())
            unread = not_numbers.to_numpy(zero_copy_only=False)
            general = "must be a number. Correct the cell, or leave it blank if it is unknown."
            bounded = np.isfinite(role.high)
            report_fault(
                unread, (general if role.blanks else "must be a number.") if bounded else role.rule
            )
    values = parsed.to_numpy(zero_copy_only=False)
    report_fault((values < role.low) | (values > role.high) | np.isinf(values), role.rule)
    if not role.blanks:
        report_fault(np.isnan(values) & ~unread, NOT_BLANK)
    return pa.array(values)


def _band_values(text: pa.Array) -> pa.Array:
    """Return the number that stands for each band, such as `6-7`, and null for any other text."""
    return pa.array(map(numbers.band_value, text.to_pylist()), pa.float64(), from_pandas=True)


def to_years(column: pa.Array, role: Role) -> pa.Array:
    """Return dates as fractional years, with NaN where none of the role's formats fits."""
    years = _map_distinct(as_text(column), lambda text: dates.as_years(text, role.formats))
    return pa.array(years.to_numpy(zero_copy_only=False))


def to_text(column: pa.Array, role: Role, trim_ids: bool, report_fault: ReportFault) -> pa.Array:
    """Return a column as text, with null for blanks, and report cells that break the role's rules.

    Ids stay exactly as they are, except that `trim_ids` removes whitespace around them. Other text
    has its whitespace normalised. In a category or a period, words such as "NA" count as blank.
    """
    if role.kind == "id" and pa.types.is_floating(column.type):
        exact_below = 2.0 ** (53 if column.type == pa.float64() else 24)
        lossy = pc.fill_null(pc.greater(pc.abs(column), exact_below), False)
        report_fault(
            lossy, "is stored as a decimal number too large to be exact. Export ids as text."
        )
    text = as_text(column)
    if role.kind != "id":
        tidy = {"label": _normalize_spaces, "period": _period}.get(role.kind, _category)
        text = _map_distinct(text, tidy)
    elif not holds_numbers(column):
        text = pc.utf8_trim_whitespace(text) if trim_ids else text
        if pc.any(blank := pc.or_(pc.equal(text, ""), pc.utf8_is_space(text))).as_py():
            text = pc.if_else(blank, None, text)
    if not role.blanks:
        report_fault(text.is_null(), NOT_BLANK)
    return text


def fold(label: str) -> str:
    """Return a label without case or whitespace, which is the form in which labels are compared."""
    return "".join(label.casefold().split())


def are_statuses(labels: Iterable[str]) -> bool:
    """Return whether every label says that a policy is running or ended, and both occur."""
    words = {label.lower() for label in labels}
    return words <= {*_RUNNING, *_ENDED} and not any(map(words.isdisjoint, (_RUNNING, _ENDED)))


def _map_distinct(text: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Return `convert(text)`, computed only once for each distinct value."""
    coded = text.dictionary_encode()
    return convert(coded.dictionary).take(coded.indices)


def _normalize_spaces(text: pa.Array) -> pa.Array:
    """Return trimmed text in Unicode NFC, with single spaces inside and null if nothing is left."""
    text = pc.utf8_normalize(pc.replace_substring_regex(text, r"[\s\p{Zs}]+", " "), "NFC")
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def _category(text: pa.Array) -> pa.Array:
    """Return normalised labels, with the usual spellings of a missing value as null."""
    return numbers.blanks_to_null(_normalize_spaces(text))


def _period(text: pa.Array) -> pa.Array:
    """Return normalised period labels, without any time of day."""
    return dates.without_times(_category(text))


def _answers_as_counts(text: pa.Array) -> pa.Array:
    """Return the text with each word for yes replaced by "1", and each word for no by "0"."""
    word = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    text = pc.if_else(pc.is_in(word, pa.array(_YES + _RUNNING)), "1", text)
    return pc.if_else(pc.is_in(word, pa.array(_NO + _ENDED)), "0", text)
