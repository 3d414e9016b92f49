"""Just-in-time compilation with numba, and a disk cache that tracks a kernel's imports."""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Of the fast-math flags, only fused multiply-add is allowed: the dual bound relies on infinities,
# and on sums not being reordered.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


@cache
def _source_and_imports(name: str) -> tuple[str, set[str]]:
    """Return a loaded module's source, and the modules of its package that it imports.

    Only imports at the top level count, since a kernel can use only the module's globals.
    """
    module, named = sys.modules[name], set[str]()
    source = Path(module.__file__).read_text("utf-8") if module.__file__ else ""
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            named |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.__package__)
            named |= {origin, *(f"{origin}.{alias.name}" for alias in node.names)}
    package = name.partition(".")[0]
    return source, {
        each for each in named if each.startswith(f"{package}.") and each in sys.modules
    }


def _digest(name: str) -> str:
    """Return a hash of all that a module's machine code is made from.

    That is its source, the source of its transitive imports within the package, and the versions
    of Python and numba.
    """
    sources, waiting = {}, {name}
    while waiting:
        name = waiting.pop()
        sources[name], imports = _source_and_imports(name)
        waiting |= imports - sources.keys()
    made_from = sys.version_info[:2], numba.__version__, sorted(sources.items())
    return hashlib.sha256(repr(made_from).encode()).hexdigest()[:16]


def kernel(function: Function) -> Function:
    """Return `function` compiled for calls from Python, with its machine code cached on disk.

    numba watches only the kernel's own file, although the machine code also contains functions and
    constants from other files, so it would serve stale code after those change. It files each
    kernel under its qualified name, and so a digest of all those sources is added to that name.
    """
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found no writable folder, so each process compiles its own
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Return `function` compiled for inlining into kernels. It may not allocate arrays.

    Python cannot call the result.
    """
    # Without reference counts, passing an array costs nothing in an inner loop.
    options: Any = {
        "_nrt": False,
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def needs_compiling(compiled: Any) -> bool:
    """Return whether a kernel has a disk cache that holds nothing for its current source."""
    folder = compiled.stats.cache_path if is_jitted(compiled) else None
    return folder is not None and not any(Path(folder).glob(f"*.{compiled.__qualname__}-*.nbi"))
