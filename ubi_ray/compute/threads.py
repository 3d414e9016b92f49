"""Running array code, which releases the interpreter's lock, on this process's cores."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_NAME = "ubi-ray-core"


def machine_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """Ray tells each worker its share through OpenMP's setting."""
    if threading.current_thread().name.startswith(_NAME):  # the others have work of their own
        return 1
    if (stated := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(stated):
        return int(stated)
    return machine_cores()


def in_threads(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """The answers keep their order, so sums of them do not depend on the number of cores."""
    items = list(items)
    if (count := min(cores(), len(items))) <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(count, _NAME) as threads:
        return list(threads.map(function, items))
