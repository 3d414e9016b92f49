"""Telling a comma that parts a list from a decimal comma or a thousands separator.

In an option's text a comma always parts a list. But much of the world writes 1,25 for 1.25, and the
rest writes 50,000, and reading either as a list would give a wrong plan without a word. So text is
refused if it has another reading and makes no sense as a list. It makes none if an item has a
leading zero, or if the option's own rule below finds the list implausible. A list with a point in
every number, or a Python or TOML list, is never in doubt.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

from ubi_ray.options.parsing import Money, Parser

# A number ends at a group of 000 that a fresh one follows, so 50,000,100,000 is two numbers.
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}(?:(?:(?<!,000),\d{3}|,0\d\d)(?![\d%]))+")
_DECIMAL = re.compile(r"(?<![\d.])(\d+),(\d+)(?![\d.])")
_LEADING_ZERO = re.compile(r"\d,0\d")


def _without_separators(found: re.Match[str]) -> str:
    """Return groups of digits joined into one number, or into pairs if they could be several."""
    groups = found[0].split(",")
    if len(groups) % 2 or any(group.startswith("0") for group in groups):
        return "".join(groups)
    return ",".join(map(str.__add__, groups[::2], groups[1::2]))


def _other_reading(text: str, parse: Parser) -> tuple[str, str] | None:
    """Return what else the commas could do and the text respelt for that, if `parse` accepts it."""
    readings = {
        "separate thousands": _THOUSANDS.sub(_without_separators, text),
        # Pairs are found from the right, so that 0,0,1 becomes 0 and 0.1.
        "be a decimal mark": _DECIMAL.sub(r"\1.\2", text[::-1])[::-1],
    }
    for use, respelt in readings.items():
        try:
            parse(respelt)
        except ValueError:
            continue
        if respelt != text:
            return use, respelt
    return None


def hint(value: Any, parse: Parser) -> str:
    """Return a sentence to add to a refused value's error, if respelling its commas mends it."""
    if isinstance(value, str) and (other := _other_reading(value, parse)):
        return f" If a comma is meant to {other[0]}, write {other[1]} instead of {value}."
    return ""


def ambiguity(value: Any, parse: Parser, implausible: Callable[[Sequence[Any]], bool]) -> str:
    """Return why a valid list must be spelt again, with both spellings, or "" if it is clear."""
    if not (isinstance(value, str) and (other := _other_reading(value, parse))):
        return ""
    if not (_LEADING_ZERO.search(value) or implausible(parse(value))):
        return ""
    return (
        f"a comma here could {other[0]}, or part a list. For the first, write {other[1]}. "
        f"For a list of {value.count(',') + 1} values, write {with_points(value)}."
    )


def as_typed(values: Iterable[Any]) -> str:
    """Return values as a list would be typed after a flag, with no point in a whole number."""
    return ",".join(str(each).removesuffix(".0") for each in values)


def with_points(text: str) -> str:
    """Return a list of numbers with a decimal point in each, which leaves no comma in doubt."""
    return re.sub(r"(?<![^,])\s*0*(\d+)(?=%?\s*(?:,|$))", r"\1.0", text)


def jumps_above(usual: float) -> Callable[[Sequence[float]], bool]:
    """Return the rule that a list is implausible if it rises to a value above the `usual` most.

    With a usual most of 3, that refuses 1,5 and 1,25, and keeps 1,1 and 1,2.
    """
    return lambda values: any(later > max(earlier, usual) for earlier, later in pairwise(values))


def lopsided_amounts(values: Sequence[Money]) -> bool:
    """Return whether two neighbouring amounts of money look like the parts of one number.

    They do if they are over tenfold apart and the second has the digits of a group of thousands or
    of cents, as in 12,500 and 1500,50. So does an amount under 100 before a share, as in 1,5%.
    """

    def split(first: Money, second: Money) -> bool:
        if isinstance(first, str) or not first:
            return False
        if isinstance(second, str):
            return first < 100
        return 10 * first < second < 1000 or 0 < second < min(first / 10, 100)

    return any(split(*pair) for pair in pairwise(values))


def disordered_frontier(values: Sequence[Money]) -> bool:
    """Return whether the budgets of a frontier look like numbers that commas have split.

    Three or more amounts in rising order are a frontier, however far apart. Otherwise they are
    implausible if they are lopsided, if one is repeated, as in 125,500,250,500, or if they are out
    of order and one could begin a number, as in 50,250,100,750 and 0,5%,1%.
    """
    amounts = [each for each in values if not isinstance(each, str)]
    shares = [float(each[:-1]) for each in values if isinstance(each, str)]
    if len(amounts) >= 3 and not shares and amounts == sorted(set(amounts)):
        return False
    repeated = len(set(values)) < len(values)
    in_order = amounts in (sorted(amounts), sorted(amounts, reverse=True))
    split_amount = not in_order and any(0 < each < 100 for each in amounts)
    split_share = 0 in amounts and shares != sorted(shares)
    return lopsided_amounts(values) or repeated or split_amount or split_share
