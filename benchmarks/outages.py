"""A small job on S3, at default settings, through a full minute of each kind of trouble."""

import json
import math
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import boto3

from benchmarks.bench import Bench, Row, table
from tests import portfolios, servers
from ubi_ray.tables.storage import Location

_SECONDS = 60
_REFUSE, _FAIL_KEYS = "refuse", "fail keys"


class _Case(NamedTuple):
    """Trouble that begins at the first request whose method, key and body match `start`."""

    what: str
    when: str
    start: str
    fate: Any
    only: str = ""  # the method that it is limited to


_CASES = (
    _Case("503s", "the first HEAD", "HEAD ", (503, {}, b"")),
    _Case("500s", "writing the plan", "PUT .*/plan/", servers.s3_error(500, "InternalError")),
    _Case("SlowDown", "publishing", r"PUT [^/]*/plan/", servers.s3_error(503, "SlowDown")),
    _Case("Resets", "reading the input", "GET drivers.csv", servers.RESET),
    _Case("Downloads cut short", "reading the input", "GET drivers.csv", servers.CUT_BODY, "GET"),
    _Case("Answers lost", "taking the lock", "PUT .*/lock", servers.LOSE_ANSWER),
    _Case("Refused connections", "the first checkpoint", "PUT .*/checkpoint", _REFUSE),
    _Case("Keys that fail to delete", "the clean-up", "POST .*checkpoint", _FAIL_KEYS, "POST"),
)


def measure(bench: Bench) -> None:
    with servers.s3_server() as server:
        boto3.client("s3", endpoint_url=server).create_bucket(Bucket="motor")
        drivers = Location.of("s3://motor/drivers.csv", server)
        drivers.write(portfolios.drivers(2000).to_csv(index=False).encode())
        # This also compiles, so that the cases do not all do so at once.
        cost = bench.run("optimize", drivers.url, budget="1%", s3_endpoint=server).cost
        with ThreadPoolExecutor(len(_CASES)) as threads:
            rows = list(threads.map(partial(_endure, server, cost), range(len(_CASES))))
    header = [f"{_SECONDS} s of", "From", "Status", "Same cost", "Left in `.partial`"]
    table([*header, "Traceback", "Seconds from then to the end"], rows)


def _endure(server: str, cost: float, number: int) -> Row:
    """Run the job through one case's trouble, which meets every request while it lasts."""
    case, port, out = _CASES[number], servers.free_port(), Location.of("s3://motor", server)
    out, struck, began = out / f"run-{number}", threading.Event(), math.nan

    def before(method: str, key: str, query: str, body: bytes) -> Any:
        nonlocal began
        if not struck.is_set() and re.match(case.start, f"{method} {key} {body[:9999]!r}"):
            began = time.monotonic()
            struck.set()
        if not time.monotonic() - began < _SECONDS or case.only not in ("", method):
            return None
        if case.fate == _FAIL_KEYS:
            return servers.failing_deletes(server, body, ".*", "InternalError")
        return servers.RESET if case.fate == _REFUSE else case.fate

    with ExitStack() as listening:
        proxy, _ = listening.enter_context(servers.relaying(server, before, port))
        line = f"optimize s3://motor/drivers.csv --budget 1% --workers 0 --out {out.url}"
        command = [sys.executable, "-m", "ubi_ray", *line.split(), "--s3-endpoint", proxy]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        with servers.started(command, **pipes) as job:
            if case.fate == _REFUSE and struck.wait(600):
                listening.close()
                time.sleep(_SECONDS)
                listening.enter_context(servers.relaying(server, port=port))
            said = job.communicate(timeout=900)[1]
    seconds, summary = time.monotonic() - began, out / "summary.json"
    is_same = summary.exists() and math.isclose(json.loads(summary.read())["cost"], cost)
    return (
        *(case.what, case.when, job.returncode, "yes" if is_same else "**no**"),
        *(len((out / ".partial").files()), "**yes**" if "Traceback" in said else "no"),
        f"{seconds:.0f}",
    )
