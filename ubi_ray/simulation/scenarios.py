"""Scenarios: how a simulation's drivers truly respond, game their scores and leave."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import Channel, Retention
from ubi_ray.options.groups import LapseOptions
from ubi_ray.simulation.options import SimulatingOptions
from ubi_ray.simulation.worlds import Conduct, Draw

Range = tuple[float, float]

_TRAITS = {
    "unresponsive": "{:.0%} never respond",
    "unresponsive_segment": "a visible segment of {:.0%} never responds",
    "gaming": "{:.0%} of the response is gamed",
    "saturation": "saturation {:g}",
    "habituation": "each paid period takes {:.0%} of the response",
    "lapse": "{:.0%} leave at each renewal",
    "lapse_response": "lapse response {:g}",
}


class Scenario(NamedTuple):
    """The ranges from which drivers' true parameters are drawn. None keeps the table's own."""

    response: Range | None
    persistence: Range | None
    premium: Range | None
    unresponsive: float = 0.0
    unresponsive_segment: float = 0.0
    gaming: float = 0.0
    saturation: float | None = None
    lapse: float | None = None
    lapse_response: float | None = None
    habituation: float | None = None

    def premiums(self, own: Floats | None, draw: Draw) -> Floats:
        """Return each driver's premium: drawn from the range, or else their `own`."""
        return _drawn(self.premium, own, draw("premium"))

    def segment_feature(self, draw: Draw) -> Floats:
        """Return a (1, drivers) feature that marks the unresponsive segment, or else no row."""
        marked = draw("segment") < self.unresponsive_segment
        return np.array([marked], np.float32)[: bool(self.unresponsive_segment)]

    def conduct(
        self, own: dict[str, Channel], saturation: Floats, habituation: Floats, draw: Draw
    ) -> Conduct:
        """Return the drivers' true behaviour, from their `own` channels and curves."""
        responds = (draw("responds") >= self.unresponsive) & ~self.segment_feature(draw).any(axis=0)
        shown = [
            each._replace(
                response=responds * _drawn(self.response, each.response, draw(f"{name} response")),
                persistence=_drawn(self.persistence, each.persistence, draw(f"{name} persistence")),
            )
            for name, each in own.items()
        ]
        real = [each._replace(response=(1 - self.gaming) * each.response) for each in shown]
        return Conduct(
            shown,
            real,
            _stated(self.saturation, saturation),
            _stated(self.habituation, habituation),
        )

    def retention(self, own: Retention) -> Retention:
        """Return the true lapse rates and responses: the scenario's, or else the drivers' own."""
        return Retention(_stated(self.lapse, own.lapse), _stated(self.lapse_response, own.response))


def _stated(value: float | None, own: Floats) -> Floats:
    """Return a stated value for every driver, or their `own` if none was stated."""
    return own if value is None else np.full(len(own), value)


def _drawn(ends: Range | None, own: Floats | None, uniform: Floats) -> Floats:
    """Return a value between the `ends` for each driver, or their `own` if there is no range."""
    return np.asarray(own) if ends is None else ends[0] + (ends[1] - ends[0]) * uniform


# The paper's four scenarios, and one in which nobody responds.
SCENARIOS = {
    "a": Scenario((1, 1.5), (0.1, 0.5), (600, 1000)),
    "b": Scenario((1, 3), (0.1, 0.5), (600, 1000)),
    "c": Scenario((1, 1.5), (0.3, 0.7), (600, 1000)),
    "d": Scenario((1, 1.5), (0.1, 0.5), (1000, 1400)),
    "placebo": Scenario((0, 0), (0.1, 0.5), (600, 1000)),
}


def choose_scenarios(options: SimulatingOptions, own_premiums: bool) -> dict[str, Scenario]:
    """Return the scenarios to run by name, with the user's ranges and traits in place of their own.

    A table with its `own_premiums` keeps them, in all but scenario d.
    """
    asked, stated = options.simulation.scenario, options.scenario
    names = [each for name in asked or "a" for each in ("abcd" if name == "all" else [name])]
    chosen = {name: SCENARIOS[name] for name in names}
    if own_premiums and options.simulation.world == "direct" and not asked:
        chosen = {"table": Scenario(None, None, None)}
    given = stated.response_range, stated.persistence_range, stated.premium_range
    ranges = {name: ends for name, ends in zip(Scenario._fields, given, strict=False) if ends}
    values = asdict(stated) | {"lapse": options.lapses.lapse}
    values["habituation"] = options.response.habituation
    traits = {name: values[name] for name in _TRAITS}
    for name, scenario in chosen.items():
        # Scenario d is about dearer premiums, so it alone replaces a table's own.
        keep = {"premium": None} if own_premiums and name != "d" else {}
        changes: dict[str, Any] = keep | ranges | traits
        chosen[name] = scenario._replace(**changes)
    return chosen


def describe(scenario: Scenario) -> str:
    """Return a scenario's ranges and traits in words."""
    parts = []
    for name, ends in zip(Scenario._fields, scenario[:3], strict=False):
        figures = dict.fromkeys(f"{end:,g}" for end in ends or ())
        parts.append(f"{name} {' to '.join(figures) or 'as in the table'}")
    parts += [
        text.format(own) for name, text in _TRAITS.items() if (own := getattr(scenario, name))
    ]
    return ", ".join(parts)


def check_lapse_response(options: SimulatingOptions, table_has_lapses: bool) -> None:
    """Raise InputError for a `--lapse-response` that can do nothing, or that has no price."""
    if not options.scenario.lapse_response:
        return
    if options.lapses.lapse is None and not table_has_lapses:
        raise InputError("--lapse-response needs --lapse RATE, the rate that discounts change.")
    require_expenses(options.lapses, "--lapse-response")


def require_expenses(lapses: LapseOptions, cause: str) -> None:
    """Raise InputError if there is no expense ratio, saying that `cause` needs one."""
    if lapses.expense_ratio is None:
        raise InputError(
            f"{cause} needs --expense-ratio RATE, the share of premium that goes on expenses. "
            "Without it, keeping a driver has no price."
        )
