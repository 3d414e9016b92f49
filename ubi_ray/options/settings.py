"""A command's options: checked, with their defaults filled in, and sorted into their groups."""

import difflib
import json
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from ubi_ray.errors import InputError
from ubi_ray.options import commas, groups, parsing
from ubi_ray.options.commands import PUBLIC
from ubi_ray.options.declaration import Kind, Option, declared_in, flag

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

StageOptions = TypeVar("StageOptions", bound="DataclassInstance")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every group of options, in the order of the help. Only a command holds them all.

    An option that the command does not take holds its default.

    Attributes:
        recorded: The command's own options by name, as the summary keeps them.
        given: The names of the options that the user gave.
    """

    command: str
    recorded: Mapping[str, Any]
    given: frozenset[str]

    spending: groups.BudgetOptions
    rules: groups.RuleOptions
    offer: groups.OfferOptions
    settlement: groups.SettlementOptions
    response: groups.ResponseOptions
    experiment: groups.ExperimentOptions
    lapses: groups.LapseOptions
    simulation: groups.SimulationOptions
    scenario: groups.ScenarioOptions
    columns: groups.ColumnOptions
    dates: groups.DateOptions
    features: groups.FeatureOptions
    files: groups.FileOptions
    risk: groups.RiskOptions
    run: groups.RunOptions
    cluster: groups.ClusterOptions
    solver: groups.SolverOptions
    subgradient: groups.SubgradientOptions

    @property
    def seed(self) -> int:
        """The seed, which a stage may need without the rest of its group."""
        return self.run.seed

    def only(self, wanted: type[StageOptions]) -> StageOptions:
        """Return a stage's own options: a dataclass whose fields are named as some of ours are."""
        return wanted(**{each.name: getattr(self, each.name) for each in fields(wanted)})


GROUPS: dict[str, Any] = {
    name: kind for name, kind in Settings.__annotations__.items() if is_dataclass(kind)
}
_DECLARED = {name: own for group in GROUPS.values() for name, own in declared_in(group).items()}


def options_of(command: str) -> dict[str, Option]:
    """Return the options that a command takes, by name, with that command's own defaults."""
    own = PUBLIC[command]
    return {
        name: option._replace(default=own.defaults.get(name, option.default))
        for name, option in _DECLARED.items()
        if name in own.options
    }


def defaults_of(command: str) -> dict[str, Any]:
    """Return the default of each of a command's options, as a summary records it."""
    defaults = {name: option.default for name, option in options_of(command).items()}
    return dict(restore(command, defaults).recorded)


def restore(command: str, values: Mapping[str, Any], given: Collection[str] = ()) -> Settings:
    """Return the settings for values that are already checked, such as those of a stored run.

    An option with no value takes its declared default, and never a command's own.
    """
    recorded = {name: "DataFrame" if parsing.is_frame(own) else own for name, own in values.items()}
    grouped: dict[str, Any] = {
        place: group(**{name: values[name] for name in declared_in(group) if name in values})
        for place, group in GROUPS.items()
    }
    recorded = json.loads(json.dumps(recorded))
    return Settings(command=command, recorded=recorded, given=frozenset(given), **grouped)


def resolve(command: str, given: Mapping[str, Any]) -> Settings:
    """Return a command's settings from what the user gave, their TOML file, and the defaults.

    Raise InputError for a wrong value, and TypeError for a keyword that the command does not take.
    """
    options = options_of(command)
    for name in given.keys() - options.keys():
        raise TypeError(f"{command}() got an unexpected keyword argument {name!r}")
    given = {name: value for name, value in given.items() if value is not None}
    from_file = _read_config(given["config"]) if "config" in given else {}
    # One file may serve several commands, so their other options are passed over.
    chosen = {name: value for name, value in from_file.items() if name in options} | given
    where = {
        name: flag(name) if name in given else f"{given['config']}: {name} =" for name in chosen
    }
    values = {name: option.default for name, option in options.items()}
    for name, value in chosen.items():
        parse = options[name].kind.parse
        try:
            values[name] = parse(value)
        except ValueError as error:
            shown = " ".join(map(str, value)) if isinstance(value, list) else value
            raise InputError(
                f"{where[name]} {shown}: {error}.{commas.hint(value, parse)}"
            ) from None
    if (needed := PUBLIC[command].required) and values[needed] is None:
        placeholder, meaning = options[needed].kind.placeholder, options[needed].meaning
        raise InputError(
            f"{command} needs {flag(needed)} {placeholder}, {meaning[0].lower()}{meaning[1:]}"
        )
    if values.get("earn_back") and "timing" in values:
        values["timing"] = values["timing"] or "same"
    settings = restore(command, values, chosen)
    _check_lists(chosen, where, settings.spending.horizon)
    _check_together(settings)
    return settings


def _read_config(path: Any) -> dict[str, Any]:
    """Return the options in a TOML file by name, still unchecked, and refuse any unknown name."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            content = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise InputError(f"--config {path}: is not a readable UTF-8 TOML file ({error}).") from None
    values = {name.replace("-", "_"): value for name, value in content.items()}
    for name in sorted(values.keys() - _DECLARED.keys()):
        hint = "".join(
            f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, _DECLARED, 1)
        )
        raise InputError(f"{path}: {name!r} is not an option.{hint}")
    return values


def _check_lists(chosen: Mapping[str, Any], where: Mapping[str, str], horizon: int) -> None:
    """Refuse a budget that does not fit the horizon, and any list whose commas are in doubt.

    `chosen` holds valid values as the user wrote them, and `where` names each one's source.
    """
    budget = _DECLARED["budget"].kind
    lists: list[tuple[str, Any, Kind]] = [
        (where[name], value, _DECLARED[name].kind) for name, value in chosen.items()
    ]
    by_segment = parsing.assignments("NAME=B", lambda text: text)(chosen.get("segment_budget", {}))
    lists += [
        (f"{where['segment_budget']} {name}", own, budget) for name, own in by_segment.items()
    ]
    for label, value, kind in lists:
        if kind is budget and (count := len(kind.parse(value))) not in (1, horizon):
            raise InputError(
                f"{label}: has {count} amounts for {horizon} periods. Give one, or one for each "
                f"period of --horizon.{commas.hint(value, kind.parse)}"
            )
        if kind.implausible and (why := commas.ambiguity(value, kind.parse, kind.implausible)):
            raise InputError(f"{label} {value}: {why}")


def _check_together(settings: Settings) -> None:
    """Refuse options that are each valid, but cannot go together."""
    rules, lapses, method = settings.rules, settings.lapses, settings.solver.method
    if "max_discount" not in settings.given and max(rules.tiers, default=0) > rules.max_discount:
        raise InputError(
            f"--tiers: {max(rules.tiers):g} is above the default --max-discount of "
            f"{rules.max_discount:g}. Raise that, or drop the tier."
        )
    if lapses.retention and lapses.expense_ratio is None:
        raise InputError(
            "--retention needs --expense-ratio RATE, the share of premium that goes on expenses, "
            "to know what keeping a driver is worth."
        )
    if settings.offer.earn_back and settings.response.timing == "next":
        raise InputError(
            "--earn-back cannot go with --timing next, since a stake is earned by the driving of "
            "its own period. Leave --timing out."
        )
    is_dated = settings.dates.period or settings.command in ("settle", "quote")  # as the run was
    if settings.columns.trips is not None and not is_dated:
        raise InputError(
            "--trips needs --period year, half, quarter or month, to say what the trips are "
            "summed over."
        )
    if settings.experiment.holdout == 1:
        raise InputError("--holdout 1: would leave nobody to pay. Give a share such as 10%.")
    for name in ("standing", "by_segment", "rate_by"):
        if getattr(rules, name) and method != "bundle":
            raise InputError(
                f"{flag(name)} has a search of its own, so it cannot go with --method."
            )
    if rules.rate_by and rules.by_segment:
        raise InputError(
            "--rate-by cannot go with --by-segment. To draw the card on the segments too, name "
            "their column in --rate-by."
        )
    if "rate_rows" in settings.given and not rules.rate_by:
        raise InputError("--rate-rows needs --rate-by NAME, a column on which to draw the card.")
    training = {"tune", "recipe", "features", "category", "harsh"} & settings.given
    if settings.risk.model and training and "config" not in settings.given:
        raise InputError(f"{flag(min(training))} shapes a new model, so it cannot go with --model.")
