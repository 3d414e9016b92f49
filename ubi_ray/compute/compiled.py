"""Just-in-time compilation with numba, and a disk cache that tracks a kernel's imports."""

import ast
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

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
    """Return a hash of a module's source and that of its transitive imports within the package."""
    sources, waiting = {}, {name}
    while waiting:
        name = waiting.pop()
        sources[name], imports = _source_and_imports(name)
        waiting |= imports - sources.keys()
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


class _SourceCache(FunctionCache):
    """A numba disk cache whose key includes the source of what the kernel's module imports.

    numba's own cache watches only the kernel's file, although the machine code also contains
    functions and constants from other files. It would serve stale code after those change.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._digest = _digest(function.__module__)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(sig, codegen), self._digest


def kernel(function: Function) -> Function:
    """Return `function` compiled for calls from Python, with its machine code cached on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # numba found no writable folder, so each process compiles its own
        compiled._cache = _SourceCache(function)
    return cast(Function, compiled)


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
    kept = compiled._cache
    if not isinstance(kept, _SourceCache):
        return False
    return all(key[-1] != kept._digest for key in kept._cache_file._load_index())
