"""How an option is declared: its kind of value, its meaning and its default."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import Field, field, fields
from typing import Any, ClassVar, NamedTuple, Protocol

from ubi_ray.options import parsing


class Kind(NamedTuple):
    """A kind of value that options take.

    Attributes:
        placeholder: The value's name in `--help`. It is empty for a switch.
        parse: It turns text or a Python value into the checked value, or raises ValueError.
        annotation: The Python types that it accepts, as editors show them.
        repeats: Whether the flag may be given more than once.
        implausible: For a list of numbers, whether a parsed list is more likely to be a misread
            decimal comma or thousands separator. See `commas`.
    """

    placeholder: str
    parse: parsing.Parser
    annotation: str
    repeats: bool = False
    implausible: Callable[[Sequence[Any]], bool] | None = None


class Option(NamedTuple):
    """One option. `unset` says in words what happens if it is left out, where `default` cannot."""

    kind: Kind
    meaning: str
    default: Any
    unset: str


class Group(Protocol):
    """A frozen dataclass whose fields are made by `option`, with its heading in the help."""

    title: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


def option(kind: Kind, meaning: str, default: Any = None, *, unset: str = "") -> Any:
    """Return the dataclass field that declares an option of a group."""
    declaration = Option(kind, meaning, default, unset)
    return field(default_factory=lambda: copy(default), metadata={"option": declaration})


def declared_in(group: type[Group]) -> dict[str, Option]:
    """Return a group's options by name, in the order of their declaration."""
    return {each.name: each.metadata["option"] for each in fields(group)}


def flag(name: str) -> str:
    """Return an option's name as the command line spells it."""
    return "--" + name.replace("_", "-")


def one_of(*words: str) -> Kind:
    """Return the kind of an option that is one of some words."""
    literals = ", ".join(f'"{word}"' for word in words)
    return Kind("|".join(words), parsing.choice(*words), f"Literal[{literals}]")


def whole(low: int = 0, high: int = 2**31 - 1, placeholder: str = "N") -> Kind:
    """Return the kind of an option that is a whole number from `low` to `high`."""
    return Kind(placeholder, parsing.whole(low, high), "int")


def number(low: float = 0, high: float = float("inf"), placeholder: str = "X") -> Kind:
    """Return the kind of an option that is a number from `low` to `high`."""
    return Kind(placeholder, parsing.number(low, high), "float")


def numbers(
    placeholder: str, parse: parsing.Parser, implausible: Callable[[Sequence[Any]], bool]
) -> Kind:
    """Return the kind of an option that is a list of numbers, which text parts with commas."""
    return Kind(placeholder, parse, "Numbers", implausible=implausible)


def words(placeholder: str, *allowed: str) -> Kind:
    """Return the kind of an option that is a list of some `allowed` words."""
    return Kind(placeholder, parsing.listed(parsing.choice(*allowed)), "Names")


SWITCH = Kind("", parsing.switch, "bool")
RATE = Kind("RATE", parsing.rate, "float | str")
SHARE = RATE._replace(placeholder="SHARE")
NAME = Kind("NAME", str, "str")
NAMES = Kind("NAME", parsing.names, "Names", repeats=True)
FOLDER = Kind("DIR", parsing.path, "Path")
