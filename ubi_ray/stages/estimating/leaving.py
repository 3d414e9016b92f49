"""What must be said of the lapse rates that a plan uses."""

from collections.abc import Sequence

from ubi_ray.errors import InputError
from ubi_ray.programme.cycle import Leaving
from ubi_ray.programme.renewals import LapseEffect
from ubi_ray.runs import sayings
from ubi_ray.runs.run import Run

_ASK = "Give the share who leave at each renewal with --lapse RATE."


def unused_periods(leaving: Leaving, labels: Sequence[int | str]) -> list[str]:
    """A note on each kind of period that could not tell who left."""
    if (found := leaving.attrition) is None:
        return []
    troubles = {
        "looks incomplete, with far fewer drivers than": found.incomplete,
        "has almost none of the ids of": found.renamed,
    }
    return [
        f"{labels[place + 1]} {trouble} {labels[place]}, which is not taken for lapsing. {_ASK}"
        for trouble, places in troubles.items()
        for place in places[-1:]
    ]


def cautions(run: Run, leaving: Leaving, effect: LapseEffect | None) -> list[str]:
    """To stand beside the saving. `effect` is what trials show that discounts do to lapses."""
    if not run.settings.retention:
        return [_left_out(effect)] if effect and effect.detected else []
    if leaving.renewals is None:
        raise InputError(
            "--retention: no two periods of the history show who left, so there is nothing to fit. "
            f"Leave it out. {_ASK}"
        )
    if not leaving.renewals.response:
        shown = "the trials do not show that they do" if effect else "there is no trial to show it"
        run.assume(
            f"Discounts do not keep drivers, since {shown}. In any other history, price and lapse "
            "are too confounded to tell."
        )
    return [sayings.RESTRICTED]


def _left_out(effect: LapseEffect) -> str:
    change = f"{'lowers' if effect.response > 0 else 'raises'} the lapse rate by about"
    return (
        f"Discounts change who stays: in the trial, a 10% discount {change} "
        f"{abs(effect.response) / 10:.0%} of itself. The saving leaves that out, and keeping "
        "drivers whose claims exceed their premium can undo it. To price on it, give --retention "
        "with --expense-ratio."
    )
