"""Write `ubi_ray/__init__.pyi`, from which editors show each keyword, its meaning and its default.

Editors read source and run nothing, so they cannot see the docstrings that `options.help` builds.
`make stub` runs this, and a test checks that the file is current.
"""

import inspect
import re
import textwrap

import ubi_ray
from tools import ROOT
from ubi_ray.options.declaration import Option
from ubi_ray.options.help import titled_groups

STUB = ROOT / "ubi_ray/__init__.pyi"

_HEAD = """\
# `make stub` writes this file from the commands and from options/groups.py. Do not edit it.

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from pandas import DataFrame

from ubi_ray.commands.results import Path, Table
{imports}

Numbers: TypeAlias = float | str | Sequence[float | str]
Names: TypeAlias = str | Sequence[str]

__version__: str
__all__ = {names}
"""
_TYPES = {"policies": "Table", "drivers": "Table", "run": "Path", "driver_id": "str"}


def _keyword(name: str, option: Option) -> str:
    """Return one keyword of a signature. None always stands for the default."""
    return f"{name}: {option.kind.annotation} | None = {option.default!r}"


def _unqualified(annotation: object) -> str:
    """Return a generic annotation as text, without the modules that its names come from."""
    return re.sub(r"(\w+\.)+(?=\w)", "", str(annotation))


def _function(name: str) -> str:
    """Return the stub of one public function, with every keyword spelt out."""
    function = getattr(ubi_ray, name)
    signature = inspect.signature(function)
    parameters = []
    for each in list(signature.parameters.values())[:-1]:
        optional = each.kind is each.POSITIONAL_ONLY
        typed = "Table | None = None, /" if optional else _TYPES[each.name]
        parameters.append(f"{each.name}: {typed}")
    parameters.append("*")
    for options in titled_groups(name).values():
        parameters += [_keyword(*item) for item in options.items()]
    returned = signature.return_annotation
    returns = returned.__name__ if inspect.isclass(returned) else _unqualified(returned)
    listed = "".join(f"    {each},\n" for each in parameters)
    docstring = textwrap.indent(f'"""{function.__doc__}\n"""', "    ")
    return f"def {name}(\n{listed}) -> {returns}:\n{docstring}\n"


def stub() -> str:
    """Return the text of the stub."""
    classes = [getattr(ubi_ray, name) for name in ubi_ray.__all__ if not name.islower()]
    imports = (f"from {each.__module__} import {each.__name__}" for each in classes)
    head = _HEAD.format(imports="\n".join(imports), names=ubi_ray.__all__)
    return "\n".join([head, *(_function(name) for name in ubi_ray.__all__ if name.islower())])


if __name__ == "__main__":
    STUB.write_text(stub(), "utf-8")
