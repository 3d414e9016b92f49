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


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; or quick")
    parser.add_argument("--data", type=Path, help="a folder of the CASdatasets portfolios as CSV")
    parser.add_argument("--cases", type=Path, help="a folder of drivers tables and references.csv")
    parser.add_argument("--insurer", type=Path, help="a script that judges plans in our place")
    parser.add_argument("--peer", type=Path, help="an analyst's script, to time whole jobs against")
    parser.add_argument("--conditions", type=Path, help="a script that has ordinary conditions")
    parser.add_argument("--earners", type=Path, help="a script whose drivers earn their rewards")
    parser.add_argument("--checker", type=Path, help="a script that replays and checks a plan")
    given = parser.parse_args()
    if unknown := set(given.parts) - {*PARTS, "quick"}:
        parser.error(f"no such part: {', '.join(unknown)}")
    paths: tuple[Path | None, ...] = (
        given.data,
        given.cases,
        given.insurer,
        given.peer,
        given.conditions,
    )
    paths += given.earners, given.checker
    stay_on_loopback()
    logging.getLogger("ubi_ray").setLevel(logging.ERROR)
    memory = psutil.virtual_memory().total / 2**30
    print(f"{os.cpu_count()} CPUs, {memory:.0f} GiB, Python {platform.python_version()}")
    for part in given.parts or PARTS:
        print(f"\n## {part.capitalize()}", flush=True)
        with tempfile.TemporaryDirectory(prefix="ubi-ray-") as folder:
            import_module(f"benchmarks.{part}").measure(
                Bench(Path(folder), *(path and path.resolve() for path in paths))
            )


if __name__ == "__main__":
    main()
