"""A command's options as titled groups, for `--help` and for its function's docstring."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from ubi_ray.options.commands import PUBLIC
from ubi_ray.options.declaration import Option, declared_in
from ubi_ray.options.settings import GROUPS, options_of

Function = TypeVar("Function", bound=Callable[..., Any])

_WIDTH = 92


def titled_groups(command: str) -> dict[str, dict[str, Option]]:
    """Return a command's options under their headings, each once, with the essentials first."""
    rest = options_of(command)
    titled = {"Essentials": {name: rest.pop(name) for name in PUBLIC[command].essentials}}
    for group in GROUPS.values():
        titled[group.title] = {name: rest[name] for name in declared_in(group) if name in rest}
    return {title: options for title, options in titled.items() if options}


def default_of(command: str, name: str, option: Option, spell: Callable[[Any], str]) -> str:
    """Return "required", or what holds if an option is left out, with a value as `spell` has it."""
    if name == PUBLIC[command].required:
        return "required"
    return f"default: {option.unset or spell(option.default)}"


def with_options_in_docstring(command: str) -> Callable[[Function], Function]:
    """Return a decorator that adds each of a command's keywords to a function's docstring."""

    def decorate(function: Function) -> Function:
        sections = [inspect.cleandoc(function.__doc__ or "")]
        for title, options in titled_groups(command).items():
            entries = (_entry(command, name, option) for name, option in options.items())
            sections.append("\n".join([f"{title}:", *entries]))
        function.__doc__ = "\n\n".join(sections)
        return function

    return decorate


def _entry(command: str, name: str, option: Option) -> str:
    """Return one keyword's lines of a docstring, with any flag in them spelt as a keyword."""
    meaning = re.sub(r"--([\w-]+)", lambda found: f"`{found[1].replace('-', '_')}`", option.meaning)
    if option.kind.repeats:
        meaning += " It may also be a " + ("dict." if option.default == {} else "list.")
    elif "|" in option.kind.placeholder:
        meaning += f" The choices are {option.kind.placeholder.replace('|', ', ')}."
    text = f"{name} ({default_of(command, name, option, repr)}): {meaning}"
    return textwrap.fill(text, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
