"""Measure the parts asked for, in one run, and print their tables as Markdown."""

import argparse
import logging
import os
import platform
import tempfile
from importlib import import_module
from pathlib import Path

import psutil

from benchmarks.bench import Bench
from tests.loopback import stay_on_loopback

PARTS = (
    "speed",
    "whole_job",
    "truth",
    "ordinary",
    "offers",
    "cards",
    "trials",
    "who",
    "curves",
    "solver",
    "propositions",
    "response",
    "fitting",
    "risk",
    "scenarios",
    "programme",
    "workers",
    "cloud",
    "sizing",
    "kills",
    "outages",
    "reading",
    "preparing",
)


def _found(name: str) -> Path:
    if not Path(name).exists():
        raise argparse.ArgumentTypeError(f"{name} does not exist")
    return Path(name).resolve()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; or quick")
    parser.add_argument(
        "--data", type=_found, help="a folder of public data; see docs/benchmarks.md"
    )
    parser.add_argument("--peer", type=_found, help="another analyst's script, for part speed")
    given = parser.parse_args()
    if unknown := set(given.parts) - {*PARTS, "quick"}:
        parser.error(f"no such part: {', '.join(unknown)}")
    stay_on_loopback()
    logging.getLogger("ubi_ray").setLevel(logging.ERROR)
    memory = psutil.virtual_memory().total / 2**30
    print(f"{os.cpu_count()} CPUs, {memory:.0f} GiB, Python {platform.python_version()}")
    for part in given.parts or PARTS:
        print(f"\n## {part.capitalize()}", flush=True)
        with tempfile.TemporaryDirectory(prefix="ubi-ray-") as folder:
            import_module(f"benchmarks.{part}").measure(Bench(Path(folder), given.data, given.peer))


if __name__ == "__main__":
    main()
