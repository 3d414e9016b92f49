"""Turning an option's value, as text or as a Python value, into its one checked form.

A parser raises ValueError with the rule that the value breaks.
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from itertools import cycle
from typing import Any
from zoneinfo import ZoneInfo

Parser = Callable[[Any], Any]
Money = float | str  # An amount, or a share of premium such as "2%".


def _items(value: Any) -> list[Any]:
    """Return the items of a comma list or of any collection, or a single value as one item."""
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, Iterable) else [value]


def number(low: float = 0, high: float = math.inf, percent: bool = False) -> Parser:
    """Return a parser of a number from `low` to `high`. With `percent`, it reads 15% as 0.15."""

    def parse(value: Any) -> float:
        text = str(value).strip()
        try:
            result = float(text[:-1]) / 100 if percent and text.endswith("%") else float(text)
        except ValueError:
            result = math.nan
        if not (math.isfinite(result) and low <= result <= high):
            span = f"from {low:g} to {high:g}" if high < math.inf else f"that is at least {low:g}"
            hint = ": write 15% as 0.15 or 15%" if percent else ""
            raise ValueError(f"must be a number {span}{hint}")
        return result

    return parse


rate = number(0, 1, percent=True)


def positive_rate(value: Any) -> float:
    """Return a share that is above 0, and at most 1."""
    try:
        if result := rate(value):
            return result
    except ValueError:
        pass
    raise ValueError("must be above 0 and at most 1: write 30% as 0.3 or 30%")


def whole(low: int = 0, high: int = 2**31 - 1) -> Parser:
    """Return a parser of a whole number from `low` to `high`."""

    def parse(value: Any) -> int:
        if not (str(value).strip().isdecimal() and low <= int(value) <= high):
            raise ValueError(f"must be a whole number from {low} to {high:,}")
        return int(value)

    return parse


def switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("must be true or false")
    return bool(value)


def choice(*words: str) -> Parser:
    """Return a parser that accepts only these words."""

    def parse(value: Any) -> str:
        if value not in words:
            raise ValueError(f"must be one of: {', '.join(words)}")
        return str(value)

    return parse


def path(value: Any) -> str:
    if not isinstance(value, (str, os.PathLike)) or not os.fspath(value):
        raise ValueError("must be a path")
    return os.fspath(value)


def paths(value: Any) -> list[str]:
    return [path(each) for each in (value if isinstance(value, (list, tuple)) else [value])]


def is_frame(value: Any) -> bool:
    """Return whether this is a table in memory, and not the path to one."""
    return hasattr(value, "iloc") or hasattr(value, "__arrow_c_stream__")


def table(value: Any) -> Any:
    return value if is_frame(value) else path(value)


def encoding(value: Any) -> str:
    try:
        "".encode(str(value))
    except LookupError:
        raise ValueError("must be an encoding, such as cp1250 or shift_jis") from None
    return str(value)


def day(value: Any) -> str:
    """Return a date, or text such as 2025-12-31, in that form."""
    try:
        return datetime.fromisoformat(str(value).strip()).date().isoformat()
    except ValueError:
        raise ValueError("must be a date with the year first, such as 2025-12-31") from None


def time_zone(value: Any) -> str:
    try:
        return ZoneInfo(str(value)).key
    except (KeyError, ValueError, OSError):
        raise ValueError("must be a time zone, such as Europe/Paris or UTC") from None


def listed(each: Parser) -> Parser:
    """Return a parser of a list of one or more values, which `each` parses."""

    def parse(value: Any) -> list[Any]:
        if not (items := _items(value)):
            raise ValueError("must hold at least one value")
        return [each(item) for item in items]

    return parse


def pair(each: Parser, ordered: bool = False) -> Parser:
    """Return a parser of two values, or of one that stands for both."""

    def parse(value: Any) -> list[Any]:
        items = listed(each)(value)
        if len(items) > 2 or (ordered and items[0] > items[-1]):
            raise ValueError(f"must be one number, or two{', the lower first' if ordered else ''}")
        return [items[0], items[-1]]

    return parse


def names(value: Any) -> list[str]:
    """Return the column names of a repeated option or a list, whose items may be comma lists."""
    given = [value] if isinstance(value, str) else _items(value)
    return [name.strip() for item in given for name in str(item).split(",") if name.strip()]


def assignments(form: str, each: Parser) -> Parser:
    """Return a parser of NAME=VALUE texts, or of a mapping, whose values `each` parses."""

    def parse(value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            given = [value] if isinstance(value, str) else _items(value)
            # A segment's name may hold "=", and so may a column's.
            split = [
                str(item).split("=", 1) if each is str else str(item).rsplit("=", 1)
                for item in given
            ]
            if any(len(parts) != 2 for parts in split) or len(dict(split)) < len(split):
                raise ValueError(f"must be {form}, with each name once")
            value = dict(split)
        return {str(name).strip(): each(item) for name, item in value.items()}

    return parse


def money(value: Any) -> Money:
    """Return an amount, or a share of total premium, which stays text such as "2%"."""
    text = str(value).strip()
    try:
        amount = number(0, 1e18)(text.removesuffix("%"))
    except ValueError:
        raise ValueError(
            "must be an amount of 0 or more, or a share of premium such as 2%"
        ) from None
    return text if text.endswith("%") else amount


def in_money(value: Money, premium: float) -> float:
    """Return an amount as it is, and a share such as "2%" as that share of `premium`."""
    return float(value[:-1]) / 100 * premium if isinstance(value, str) else value


def in_money_by_period(values: Sequence[Money], premiums: Iterable[float]) -> list[float]:
    """Return each period's amount, from one value or one for each, and each period's premium."""
    return [in_money(value, premium) for value, premium in zip(cycle(values), premiums)]
