"""The command line: options in, exit status out."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import ubi_ray
from ubi_ray.errors import InputError, RunError
from ubi_ray.options.settings import flag, options_of

# Each command's arguments and purpose. A trailing ? marks an argument that may be left out.
COMMANDS = {
    "demo": ("", "the whole job on a built-in simulated portfolio, on Ray"),
    "reprice": ("POLICIES", "train, score, estimate and optimize, as the table needs"),
    "inspect": ("POLICIES", "say how a policy table would be read, and train nothing"),
    "train": ("POLICIES", "train models of claim probability and severity"),
    "score": ("POLICIES", "score each row with a trained model"),
    "estimate": ("POLICIES", "estimate each driver's response to discounts"),
    "evaluate": ("POLICIES", "measure what random discounts really did"),
    "optimize": ("DRIVERS", "plan discounts within a budget, with a proof"),
    "frontier": ("DRIVERS", "the saving at each of several budgets"),
    "simulate": ("POLICIES?", "try a programme in closed loop, against other policies"),
    "explain": ("RUN DRIVER_ID", "say why a driver got their plan"),
    "verify": ("RUN", "replay a finished run's plan and recompute its proof"),
}


class _ToStandardError(logging.Handler):
    """It looks the stream up each time, since a progress bar puts its own in place."""

    def emit(self, record: logging.LogRecord) -> None:
        kind = "note: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):
            print(kind + record.getMessage(), file=sys.stderr, flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ubi-ray", description=str(ubi_ray.__doc__).splitlines()[0]
    )
    parser.add_argument("--version", action="version", version=ubi_ray.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, (arguments, purpose) in COMMANDS.items():
        # Without abbreviations, so that a new flag can never break an old script.
        own = commands.add_parser(command, help=purpose, description=purpose, allow_abbrev=False)
        for name in arguments.split():
            own.add_argument(name.rstrip("?"), nargs="?" if name.endswith("?") else None)
        for name, option in options_of(command).items():
            kind: dict[str, Any] = {
                "action": "append" if option.repeats else "store",
                "metavar": option.value,
            }
            default = (
                ",".join(map(str, option.default))
                if isinstance(option.default, list)
                else option.default
            )
            shown = f" (default {default})" if default else ""
            kind = kind if option.value else {"action": argparse.BooleanOptionalAction}
            own.add_argument(flag(name), help=(option.help + shown).replace("%", "%%"), **kind)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 if it is done, 2 if the input is wrong and 1 if it failed."""
    atexit.register(gc.freeze)  # or Python spends a second looking for garbage as it exits
    options = vars(_parser().parse_args(argv))
    command = options.pop("command")
    arguments = [options.pop(name.rstrip("?")) for name in COMMANDS[command][0].split()]
    log, handler = logging.getLogger("ubi_ray"), _ToStandardError()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    from ubi_ray.runs import display

    before = display.shown.set(display.as_bar if sys.stderr.isatty() else display.as_lines)
    try:
        result = getattr(ubi_ray, command)(*arguments, **options)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except PermissionError as error:
        print(f"error: {error}. Check your rights.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Add --resume to the same command to go on.", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        log.removeHandler(handler)
        display.shown.reset(before)
    encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of users' labels
    try:
        print(str(result).encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`. Python flushes again at exit, so give it a sink.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if getattr(result, "ok", True) else 1
