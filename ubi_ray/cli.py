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
from ubi_ray.errors import AlreadyFinished, InputError, RunError, StorageError
from ubi_ray.options import commas
from ubi_ray.options.commands import COMMANDS
from ubi_ray.options.declaration import flag
from ubi_ray.options.help import default_of, titled_groups
from ubi_ray.options.settings import options_of

# At the default of 700, Python looks for garbage hundreds of times while it imports the libraries.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_ARGUMENTS = {
    "POLICIES": "A table with a row for each driver and period or, with --period, for each dated "
    "term: a file, a folder or an s3:// path.",
    "DRIVERS": "A table of each driver's premium, risk and response, such as estimate writes.",
    "RUN": "The folder of a finished run that has a plan.",
    "DRIVER_ID": "The driver's id, exactly as it was in the table.",
}


class _ToStandardError(logging.Handler):
    """A log handler that looks up standard error each time, since a progress bar replaces it."""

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
    for name, command in COMMANDS.items():
        usage = ["ubi-ray", name, *command.arguments.split()]
        if needed := command.required:
            usage += [flag(needed), options_of(name)[needed].kind.placeholder]
        own = commands.add_parser(
            name,
            help=command.purpose,
            usage=" ".join([*usage, "[options]"]),
            description=f"{command.purpose.capitalize()}. For example:\n\n"
            f"  ubi-ray {name} {command.example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # so that a new flag can never break an old script
        )
        for argument in command.arguments.split():
            bare = argument.strip("[]")
            own.add_argument(bare, nargs=None if bare == argument else "?", help=_ARGUMENTS[bare])
        _add_options(own, name)
    return parser


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add a command's flags under their headings. A flag that is not given parses as None."""
    for title, options in titled_groups(command).items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            kind, default = option.kind, default_of(command, name, option, _as_typed)
            how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
            if kind.placeholder:
                how = {"action": "append" if kind.repeats else "store", "metavar": kind.placeholder}
            text = f"{option.meaning} ({default}{'; may be repeated' if kind.repeats else ''})"
            group.add_argument(flag(name), help=text.replace("%", "%%"), **how)


def _as_typed(default: Any) -> str:
    """Return a default as it would be typed after its flag, or a word if it could not be."""
    if isinstance(default, bool):
        return "on" if default else "off"
    items = default if isinstance(default, (list, tuple, dict)) else [default]
    return commas.as_typed(each for each in items if each is not None) or "none"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 if it is done, 2 if the input is wrong and 1 if it failed."""
    atexit.register(gc.freeze)  # or Python spends a second looking for garbage as it exits
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    options = vars(_parser().parse_args(argv))
    command = options.pop("command")
    arguments = [options.pop(name.strip("[]")) for name in COMMANDS[command].arguments.split()]
    log, handler = logging.getLogger("ubi_ray"), _ToStandardError()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    from ubi_ray.runs import display

    before = display.shown.set(display.as_bar if sys.stderr.isatty() else display.as_lines)
    try:
        result = getattr(ubi_ray, command)(*arguments, **options)
    except AlreadyFinished as outcome:
        print(outcome, file=sys.stderr)
        return 0
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except StorageError as error:
        print(f"error: Storage failed: {error}.", file=sys.stderr)
        return 1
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
