"""Write docs/options.md from the declarations in `ubi_ray/options/`.

Run it after any change to an option or a command. A test checks that the page is current.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from tools import ROOT
from ubi_ray.cli import _as_typed
from ubi_ray.options.commands import COMMANDS, PUBLIC
from ubi_ray.options.declaration import Option, declared_in, flag
from ubi_ray.options.help import default_of
from ubi_ray.options.settings import GROUPS, options_of

PAGE = ROOT / "docs/options.md"

_HEAD = """\
<!-- tools/write_options.py writes this page from ubi_ray/options/. Do not edit it. -->

# Options

This page lists every option, by subject. `ubi-ray COMMAND --help` lists those of one command. \
The [reference](reference.md#writing-options) says how to write values and lists, and how to keep \
options in a file. `policy` and `quoter` are [functions in Python](reference.md#python) alone.
"""
_COLUMNS = ("Flag", "In Python", "Meaning", "Default", "Commands")


def _code(words: Iterable[str]) -> str:
    """Return some words as a list, with each set as code."""
    return ", ".join(f"`{word}`" for word in words)


def _with_flags_as_code(text: str) -> str:
    """Return text with each flag set as code. A lone word that ends its sentence is its value."""
    return re.sub(r"--[\w-]+( \w+(?=\.))?", r"`\g<0>`", text)


def _value(default: Any) -> str:
    """Return a default as it would be typed, or as a plain word if it could not be."""
    typed = _as_typed(default)
    return typed if typed in ("none", "on", "off") else _code([typed])


def _defaults(name: str, commands: list[str]) -> str:
    """Return an option's commonest default, and then those of any commands that differ."""
    sharing = defaultdict(list)
    for command in commands:
        default = default_of(command, name, options_of(command)[name], _value)
        sharing[_with_flags_as_code(default.removeprefix("default: "))].append(command)
    usual = max(sharing, key=lambda default: len(sharing[default]))
    others = (f"{each} for {_code(own)}" for each, own in sharing.items() if each != usual)
    return "; ".join([usual, *others])


def _takers(commands: list[str]) -> str:
    """Return the commands that take an option or, if they are nearly all, those that do not."""
    lacking = [command for command in PUBLIC if command not in commands]
    if len(lacking) > len(COMMANDS) / 2:
        return _code(commands)
    return f"All but {_code(lacking)}" if lacking else "All"


def _row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _option_row(name: str, option: Option) -> str:
    commands = [command for command in PUBLIC if name in PUBLIC[command].options]
    typed = f"{flag(name)} {option.kind.placeholder}".strip()
    meaning = _with_flags_as_code(option.meaning) + " It may be repeated." * option.kind.repeats
    defaults = _defaults(name, commands)
    return _row([_code([typed]), _code([name]), meaning, defaults, _takers(commands)])


def page() -> str:
    """Return the text of the page, which has a table for each group of options."""
    lines = [_HEAD]
    for group in GROUPS.values():
        lines += [f"## {group.title}\n", _row(_COLUMNS), _row(["---"] * len(_COLUMNS))]
        lines += [*(_option_row(*item) for item in declared_in(group).items()), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
