"""A command's options, checked and with their defaults filled in."""

import difflib
import json
import tomllib
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any, get_type_hints

from ubi_ray.errors import InputError
from ubi_ray.options import groups
from ubi_ray.options.groups import Option
from ubi_ray.options.parsing import is_frame
from ubi_ray.options.values import Settings

GROUPS: dict[str, Any] = {
    "demo": groups.DemoOptions,
    "reprice": groups.RepriceOptions,
    "inspect": groups.InspectOptions,
    "train": groups.TrainOptions,
    "score": groups.ScoreOptions,
    "estimate": groups.EstimateOptions,
    "evaluate": groups.EvaluateOptions,
    "optimize": groups.OptimizeOptions,
    "frontier": groups.FrontierOptions,
    "simulate": groups.SimulateOptions,
    "explain": groups.Storage,
    "verify": groups.Workers,
}
_REQUIRED = {"reprice": "budget", "optimize": "budget", "frontier": "budgets", "score": "model"}
_OWN_DEFAULTS: dict[str, dict[str, Any]] = {
    "demo": {"out": "demo-run", "budget": ["1%"]},
    "simulate": {"budget": ["2%"], "assume_response": [1.0, 1.0], "pilot": 0.02},
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _declared(command: str) -> dict[str, Option]:
    hints = get_type_hints(GROUPS[command], include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def options_of(command: str) -> dict[str, Option]:
    options = _declared(command)
    for name, default in _OWN_DEFAULTS.get(command, {}).items():
        options[name] = options[name]._replace(default=default)
    return options


@cache
def _everything() -> dict[str, Option]:
    """Without any command's own defaults, which must not reach another command or an old run."""
    return {name: option for each in GROUPS for name, option in _declared(each).items()}


def restored(command: str, values: Mapping[str, Any], given: Collection[str] = ()) -> Settings:
    """Settings from values that are already checked, such as those of a stored run."""
    recorded = {name: "DataFrame" if is_frame(value) else value for name, value in values.items()}
    return Settings(
        command=command,
        recorded=json.loads(json.dumps(recorded)),
        given=frozenset(given),
        **{name: values.get(name, option.default) for name, option in _everything().items()},
    )


def settle(command: str, given: Mapping[str, Any]) -> Settings:
    options = options_of(command)
    for name in given.keys() - options.keys():
        raise TypeError(f"{command}() got an unexpected keyword argument {name!r}")
    given = {name: value for name, value in given.items() if value is not None}
    from_file = _read_config(given["config"], _everything()) if "config" in given else {}
    # One file may serve several commands, so their other options are passed over.
    chosen = {name: value for name, value in from_file.items() if name in options} | given
    values = {name: option.default for name, option in options.items()}
    for name, value in chosen.items():
        try:
            values[name] = options[name].parse(value)
        except ValueError as error:
            where = flag(name) if name in given else f"{given['config']}: {name} ="
            shown = " ".join(map(str, value)) if isinstance(value, list) else value
            raise InputError(f"{where} {shown}: {error}.") from None
    if (needed := _REQUIRED.get(command)) and values[needed] is None:
        raise InputError(
            f"{command} needs {flag(needed)} {options[needed].value} ({options[needed].help})."
        )
    settings = restored(command, values, chosen)
    _check_together(settings)
    return settings


def _read_config(path: Any, known: Mapping[str, Option]) -> dict[str, Any]:
    try:
        with open(path, encoding="utf-8-sig") as file:
            content = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise InputError(f"--config {path}: is not a readable UTF-8 TOML file ({error}).") from None
    values = {name.replace("-", "_"): value for name, value in content.items()}
    for name in sorted(values.keys() - known.keys()):
        hint = "".join(
            f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, known, 1)
        )
        raise InputError(f"{path}: {name!r} is not an option.{hint}")
    return values


def _check_together(settings: Settings) -> None:
    lists = {"--budget": settings.budget or [0]}
    lists |= {f"--segment-budget {name}": each for name, each in settings.segment_budget.items()}
    for option, amounts in lists.items():
        if len(amounts) not in (1, settings.horizon):
            raise InputError(
                f"{option}: has {len(amounts)} amounts for {settings.horizon} periods. Give one, "
                "or one for each period of --horizon, and no thousands separators."
            )
    if (
        "max_discount" not in settings.given
        and max(settings.tiers, default=0) > settings.max_discount
    ):
        raise InputError(
            f"--tiers: {max(settings.tiers):g} is above the default --max-discount of "
            f"{settings.max_discount:g}. Raise that, or drop the tier."
        )
    if settings.retention and settings.expense_ratio is None:
        raise InputError(
            "--retention needs --expense-ratio RATE, the share of premium that goes on expenses, "
            "to know what keeping a driver is worth."
        )
    if settings.holdout == 1:
        raise InputError("--holdout 1: would leave nobody to pay. Give a share such as 10%.")
    if settings.standing and (settings.by_segment or settings.method != "bundle"):
        raise InputError(
            "--standing has a search of its own, so it cannot go with --by-segment or --method."
        )
    if settings.by_segment and settings.method != "bundle":
        raise InputError("--by-segment has a search of its own, so it cannot go with --method.")
    training = {"tune", "recipe", "features", "category", "harsh"} & settings.given
    if settings.model and training and "config" not in settings.given:
        raise InputError(f"{flag(min(training))} shapes a new model, so it cannot go with --model.")
