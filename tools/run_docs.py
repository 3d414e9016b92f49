"""Run the `sh` and `python` blocks of the README and the docs, and report those that fail.

Each page runs from top to bottom in an empty folder, so it must make every file that it reads. Its
Python blocks share their variables. Ray and S3 clients are kept on loopback, as in the tests. This
takes too long for CI, where tests/docs/ runs the tutorial, and only parses the other commands.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Collection
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

from tests.loopback import stay_on_loopback
from tools.pages import PAGES, Block, blocks, shell_lines

# The one rule: a shell line or a Python block that matches this is listed, and is not run.
PASSED_OVER = re.compile(
    r"""
      (?<![\w./-]) (make | git | pip | uv | source) \s   # It installs, or needs the clone.
    | -m \s+ benchmarks                                  # So do the benchmarks.
    | (?<![\w./-]) (ray | aws) \s | s3:// | --address    # It needs a real cluster, or AWS.
    """,
    re.VERBOSE,
)


class Outcome(NamedTuple):
    """What became of a page's code. Each entry starts with the page and the line of its block."""

    ran: list[str]
    passed_over: list[str]
    failed: list[str]


def _is_passed_over(code: str) -> bool:
    """Return whether the rule matches some code, leaving aside its comments."""
    return bool(PASSED_OVER.search(re.sub(r"(^|\s)#.*", "", code)))


def _succeeds(language: str, code: str, variables: dict[str, Any]) -> bool:
    """Run some code in the current folder, and return whether it ended without an error."""
    if language == "sh":
        # So that `ubi-ray` and `python` are this environment's, whether or not it is activated.
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        shell = ["bash", "-exo", "pipefail", "-c", code]
        return subprocess.run(shell, env=os.environ | {"PATH": path}).returncode == 0
    try:
        exec(code, variables)
    except Exception:
        traceback.print_exc()
        return False
    return True


def _parts(block: Block) -> list[str]:
    """Return the parts of a block that the rule judges one by one."""
    return shell_lines(block) if block.language == "sh" else [block.code]


def run_page(page: Path, folder: Path, languages: Collection[str] = ("sh", "python")) -> Outcome:
    """Run a page's blocks of these languages in order, in `folder`."""
    outcome = Outcome([], [], [])
    found = [block for block in blocks(page) if block.language in languages]
    variables: dict[str, Any] = {"__name__": "__main__"}
    with chdir(folder):
        for block in found:
            place, parts = f"{page.name}:{block.line}", _parts(block)
            outcome.passed_over.extend(f"{place}: {p}" for p in parts if _is_passed_over(p))
            if code := "\n".join(part for part in parts if not _is_passed_over(part)):
                print(f"\n== {place}", flush=True)
                succeeded = _succeeds(block.language, code, variables)
                (outcome.ran if succeeded else outcome.failed).append(place)
    return outcome


def main() -> int:
    """Run the pages that the command line names, and return 1 if any block failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    pages = parser.parse_args().pages
    stay_on_loopback()
    outcomes = []
    for page in pages:
        with tempfile.TemporaryDirectory(prefix="ubi-ray-docs-") as folder:
            outcomes.append(run_page(page, Path(folder)))
    passed_over = [each for outcome in outcomes for each in outcome.passed_over]
    failed = [each for outcome in outcomes for each in outcome.failed]
    print(f"\nBlocks that ran without an error: {sum(len(each.ran) for each in outcomes)}")
    print(f"Passed over: {len(passed_over)}", *passed_over, sep="\n  ")
    print(f"Failed: {len(failed)}", *failed, sep="\n  ")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
