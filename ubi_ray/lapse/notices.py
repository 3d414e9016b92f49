"""What a user must be told about the lapse basis of a plan."""

from collections.abc import Sequence

from ubi_ray.errors import InputError
from ubi_ray.lapse.basis import LapseBasis
from ubi_ray.lapse.effect import LapseEffect

RESTRICTED = (
    "This plan prices on each driver's chance of leaving. That is restricted in many places, as "
    "price optimisation, so check that you may."
)
NO_RATE_KNOWN = (
    "Nobody leaves, since no lapse rate is known. Give the share who leave at each renewal "
    "with --lapse RATE: it lowers the saving."
)
_ASK = "Give the share who leave at each renewal with --lapse RATE."


def unused_periods(basis: LapseBasis, labels: Sequence[int | str]) -> list[str]:
    """Return a notice for each kind of period that could not show who left, naming the latest."""
    if (found := basis.measured) is None:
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


def cautions(basis: LapseBasis, retention: bool) -> list[str]:
    """Return the warnings about lapses that must stand beside the saving.

    Raise InputError if the user asked to price on `retention`, and the history shows no renewals.
    """
    if not retention:
        return [_effect_left_out(basis.effect)] if basis.effect and basis.effect.detected else []
    if basis.model is None:
        raise InputError(
            "--retention: no two periods of the history show who left, so there is nothing to fit. "
            f"Leave it out. {_ASK}"
        )
    return [RESTRICTED]


def assumptions(basis: LapseBasis) -> list[str]:
    """Return the assumption that discounts keep nobody, if a plan on retention has to make it."""
    if basis.model is None or basis.model.response:
        return []
    shown = (
        "the trials do not show that they do" if basis.effect else "there is no trial to show it"
    )
    return [
        f"Discounts do not keep drivers, since {shown}. In any other history, price and lapse "
        "are too confounded to tell."
    ]


def _effect_left_out(effect: LapseEffect) -> str:
    """Return the warning that discounts change lapses, and that the saving does not count it."""
    change = f"{'lowers' if effect.response > 0 else 'raises'} the lapse rate by about"
    return (
        f"Discounts change who stays: in the trial, a 10% discount {change} "
        f"{abs(effect.response) / 10:.0%} of itself. The saving leaves that out, and keeping "
        "drivers whose claims exceed their premium can undo it. To price on it, give --retention "
        "with --expense-ratio."
    )
