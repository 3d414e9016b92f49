"""One driver's plan, in plain words and a small table."""

from typing import Any

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import CHANNELS, dose, habituated_doses, response_left, standing_cut
from ubi_ray.pricing import problem
from ubi_ray.pricing.constraints import OPTIONAL_PARAMETERS
from ubi_ray.pricing.portfolio import reasons
from ubi_ray.report import card
from ubi_ray.report.certainty import evidence, when_they_act
from ubi_ray.report.tables import table
from ubi_ray.report.terminal import wrapped
from ubi_ray.report.words import money, percent
from ubi_ray.runs.sections import Basis
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages.cards import ROW as CARD_ROW

_SOURCES = {
    "assumed": "It is assumed, not measured.",
    "measured": "It is measured, from their own history and that of drivers like them.",
    "features": "It is that of drivers with features like theirs, since they have had no discount.",
    "portfolio": "It is the portfolio's measured mean, since they have had no discount yet.",
    "undetected": "The history shows no real response, so none is counted on.",
    "uncovered": "They have no telematics, or no counterpart in a trial, so none is counted on.",
}


def account(
    stored: StoredRun,
    row: dict[str, Any],
    driver: Floats,
    plan: Floats,
    effects: list[tuple[str, Any, float]],
    offer: str | None,
) -> str:
    """Return the text that `explain` prints for one driver.

    `row` joins their rows of drivers/ and plan/, and `driver` and `plan` have one column each.
    `effects` gives the name, value and factor of the features that move their risk most, and
    `offer` is their earn-back offer in words, if they have one.
    """
    saving = row["expected_saving"]
    outcome = f"the plan {'saves' if saving >= 0 else 'costs'} {abs(saving):,.2f}, rewards included"
    low, high = driver[[problem.FIRST_FLOOR, problem.FIRST_CAP], 0]
    why = (
        f"Why ({row['reason']}): their first discount is {percent(plan[0, 0])}, where the rules "
        f"allow {percent(low)} to {percent(high)}. {reasons.REASONS[row['reason']]} To earn its "
        "place, a unit of reward must save itself plus the budget's shadow price: the table's "
        "last two columns."
    )
    on_card = None
    if filed := stored.planned.rate_card:
        place = row[CARD_ROW] - 1
        on_card = (
            f"they are in row {place + 1} ({card.conditions(filed, place)}), whose first discount "
            f"is {card.rate(filed.by_row[place][0])}."
        )
    blocks = (
        _risk(row, effects),
        _response(row, stored.summary.basis),
        *([wrapped(f"Card: {on_card}")] if on_card else []),
        *([wrapped(f"Offer: {offer}")] if offer else []),
        *([_earning(driver, plan)] if problem.earns(driver) and high > 0 else []),
        _path(stored, driver, plan),
        wrapped(
            f"Each row has the claims that its discount acts on, {when_they_act(stored.summary)}."
        ),
        wrapped(why),
    )
    return "\n\n".join([f"Driver {row['driver_id']}: {outcome}.", *blocks])


def _risk(row: dict[str, Any], effects: list[tuple[str, Any, float]]) -> str:
    """Return the paragraph on a driver's risk, with a table of the features that move it most."""
    chance, cost = row["probability"], row["severity"]
    risk = (
        f"Risk: a {percent(chance)} chance of a claim that would cost {money(cost)}, "
        f"so {money(chance * cost)} a period, on a premium of {money(row['premium'])}."
    )
    if not effects:
        return wrapped(f"{risk} This run has no features that account for it.")
    rows = [(name, _shown(value), f"{factor - 1:+.0%}") for name, value, factor in effects]
    return wrapped(f"{risk} What moves it most, against an average driver:") + "\n" + table(rows, 2)


def _response(row: dict[str, Any], basis: Basis | None) -> str:
    """Return the paragraph on a driver's response, its evidence, and their chance of leaving."""
    figures = []
    for name in CHANNELS:
        sd = row.get(f"{name}_response_sd") or 0
        margin = f" ± {sd:.2f}" if sd > 0 else ""
        figures.append(f"{row[f'{name}_response']:.2f}{margin} for {name}")
    response, persistence = (
        [row[f"{name}_{field}"] for name in CHANNELS] for field in ("response", "persistence")
    )
    saturation, habituation, lapse, kept = (
        np.nan_to_num(row.get(name) or 0.0) for name in OPTIONAL_PARAMETERS
    )
    cut = standing_cut(response, persistence, saturation=saturation)
    effect = f"a standing 10% discount cuts their expected claims by {cut:.0%}"
    if habituation:  # then no discount does anything in the long run
        cut = 1 - np.prod((1 - np.multiply(response, dose(np.array(0.1), saturation))).clip(0))
        effect = f"a first 10% discount cuts their next expected claims by {cut:.0%}"
    said = [
        f"Response: {' and '.join(figures)}, so {effect}.",
        _SOURCES.get(row.get("response_source") or "", "It is as given in the drivers table."),
    ]
    if saturation and row.get("usual_events"):
        said.append(
            f"It saturates at {saturation:.3g}, which allows for a driver having no reason to go "
            "beyond their target."
        )
    elif saturation:
        said.append(f"It saturates at {saturation:.3g}, so small discounts do most for their size.")
    if habituation:
        said.append(
            f"Each period in which they are paid, however little, takes {percent(habituation)} of "
            "the response that is left. So in an unpaid period that would wear a later discount, "
            "the table gives the return on the best whole discount, net of that wear."
        )
    if basis and basis.evidence != "assumed":
        said.append(evidence(basis))
    if lapse:
        less = (
            f", and {percent(max(lapse * (1 - kept / 10), 0))} with a 10% discount" if kept else ""
        )
        said.append(f"Their chance of leaving at a renewal is {percent(lapse)}{less}.")
    return wrapped(" ".join(said))


def _shares_earned(driver: Floats, plan: Floats) -> Floats:
    """Return the share of each period's discount that a driver is expected to earn."""
    doses = habituated_doses(plan, driver[problem.SATURATION], driver[problem.HABITUATION])
    return problem.earning(driver).share(doses)[:, 0]


def _earning(driver: Floats, plan: Floats) -> str:
    """Return the paragraph on what a discount that must be earned is expected to cost."""
    first, premium = plan[:1], driver[problem.PREMIUM, 0]
    which = "their first discount" if first.any() else "a discount at their cap"
    stake = first if first.any() else driver[[problem.FIRST_CAP]]
    share, most = _shares_earned(driver, stake)[0], stake[0, 0] * premium
    return wrapped(
        "Cost: their discounts must be earned, by luck or by effort. They are expected to earn "
        f"{percent(share)} of {which}, so of the {most:,.2f} at stake it is expected to cost "
        f"{share * most:,.2f}. The table's rewards, like the budget's, are such expected costs."
    )


def _path(stored: StoredRun, driver: Floats, plan: Floats) -> str:
    """Return a table of a driver's discount, claims and marginal return in each period."""
    terms, segment = stored.constraints.terms, int(driver[problem.SEGMENT, 0])
    prices = problem.segment_prices(stored.shadow_prices)[segment]
    idle, under = (problem.ledger(driver, each, terms) for each in (0 * plan, plan))
    left = response_left(plan, driver[problem.HABITUATION])
    columns = {
        "Reward": under.rewards[:, 0],
        **({"Response left": left[:, 0]} if problem.habituates(driver) else {}),
        "Claims without": idle.claims[:, 0],
        "Claims with": under.claims[:, 0],
        **({"In force": under.in_force[:, 0]} if driver[problem.LAPSE].any() else {}),
        **({"Premium kept": under.premium_kept[:, 0]} if under.premium_kept.any() else {}),
        "1 more saves": reasons.marginal_returns(driver, plan, terms)[:, 0] / terms.weights,
        "Must save": 1 + prices / terms.weights,
    }
    cells = {
        "Period": [str(label) for label in stored.span.periods or range(1, terms.horizon + 1)],
        "Discount": [percent(discount) for discount in plan[:, 0]],
    }
    if problem.earns(driver):
        shares = zip(_shares_earned(driver, plan), plan[:, 0], strict=True)
        cells["Earned"] = [percent(share) if discount else "" for share, discount in shares]
    cells |= {name: [f"{value:,.2f}" for value in column] for name, column in columns.items()}
    # Where not even the largest discount would earn anything, there is no return on a unit of it.
    at_caps = problem.earned_discounts(driver, problem.caps(driver, terms.horizon), left)[:, 0]
    for period in np.flatnonzero((at_caps == 0) & (driver[problem.EARNED_BASE] == 0)):
        cells["1 more saves"][period] = ""
    return table([list(cells), *map(list, zip(*cells.values(), strict=True))], 0)


def _shown(value: Any) -> str:
    if value is None or value != value:
        return "blank"
    return f"{value:,.6g}" if isinstance(value, float) else str(value)
