"""Thread parallelism for array code that releases the global interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_NAME = "ubi-ray-core"


def machine_cores() -> int:
    """Return the number of cores on which the operating system lets this process run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """Return the number of threads that the caller may use.

    That is OMP_NUM_THREADS where it is set, which is how Ray tells a worker its share of the
    machine, and otherwise all the cores. On a thread of `in_threads` it is 1.
    """
    # The pool's other threads already occupy the other cores.
    if threading.current_thread().name.startswith(_NAME):
        return 1
    if (stated := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(stated):
        return int(stated)
    return machine_cores()


def in_threads(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Return `function(item)` for each item, computed on a pool of threads.

    The results keep the items' order, so sums of them do not depend on the number of cores.
    """
    items = list(items)
    if (count := min(cores(), len(items))) <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(count, _NAME) as threads:
        return list(threads.map(function, items))
