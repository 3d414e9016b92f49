"""What a simulation's options ask for, and the same in words."""

from typing import Any

from ubi_ray.errors import InputError
from ubi_ray.options.groups import STRATEGIES
from ubi_ray.options.settings import flag
from ubi_ray.options.values import Settings
from ubi_ray.simulation.worlds import SCENARIOS, Scenario

_TRAITS = {
    "unresponsive": "{:.0%} never respond",
    "unresponsive_segment": "a visible segment of {:.0%} never responds",
    "gaming": "{:.0%} of the response is gamed",
    "saturation": "saturation {:g}",
    "lapse": "{:.0%} leave at each renewal",
    "lapse_response": "lapse response {:g}",
}
_PASSED_ON = (
    *("budget", "max_discount", "gap", "assume_response", "assume_persistence"),
    *("pilot", "holdout", "lapse", "expense_ratio", "seed"),
)


def strategies(settings: Settings) -> list[str]:
    has_oracle = settings.world == "direct"
    if settings.policies is None:
        return [name for name in STRATEGIES if name != "paper" and (has_oracle or name != "oracle")]
    if "oracle" in settings.policies and not has_oracle:
        raise InputError(
            "--policies oracle: in the telematics world, risk has no true response to hand it. "
            "Use --world direct."
        )
    return list(dict.fromkeys(settings.policies))


def scenarios(settings: Settings, own_premiums: bool) -> dict[str, Scenario]:
    names = [
        each for name in settings.scenario or "a" for each in ("abcd" if name == "all" else [name])
    ]
    chosen = {name: SCENARIOS[name] for name in names}
    if own_premiums and settings.world == "direct" and not settings.scenario:
        chosen = {"table": Scenario(None, None, None)}
    given = settings.response_range, settings.persistence_range, settings.premium_range
    ranges = {name: ends for name, ends in zip(Scenario._fields, given, strict=False) if ends}
    traits = {name: getattr(settings, name) for name in _TRAITS}
    for name, scenario in chosen.items():
        # Scenario d is about dearer premiums, so it alone replaces a table's own.
        keep = {"premium": None} if own_premiums and name != "d" else {}
        changes: dict[str, Any] = keep | ranges | traits
        chosen[name] = scenario._replace(**changes)
    return chosen


def described(scenario: Scenario) -> str:
    parts = []
    for name, ends in zip(Scenario._fields, scenario[:3], strict=False):
        figures = dict.fromkeys(f"{end:,g}" for end in ends or ())
        parts.append(f"{name} {' to '.join(figures) or 'as in the table'}")
    parts += [
        text.format(own) for name, text in _TRAITS.items() if (own := getattr(scenario, name))
    ]
    return ", ".join(parts)


def reprice_options(settings: Settings) -> str:
    """Those with which `reprice` does what `adaptive` does."""
    words = []
    for name in _PASSED_ON:
        if (value := getattr(settings, name)) is not None:
            values = value if isinstance(value, list) else [value]
            words += [flag(name), ",".join(str(each).removesuffix(".0") for each in values)]
    return " ".join([*words, "--retention"] if settings.retention else words)


def stands_for(settings: Settings) -> str:
    said = (
        f"The adaptive policy is reprice {reprice_options(settings)}, run every year with --after "
        "each earlier run, and the years left as its --horizon."
    )
    if settings.world == "telematics":
        said += " It scores with this run's --model."
    if settings.retention:
        said += " --retention starts in year 2, once a renewal has been seen."
    return said
