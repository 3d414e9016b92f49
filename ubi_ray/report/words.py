"""Figures and sentences that the terminal and the page both use."""

import math

from ubi_ray.options.settings import Settings
from ubi_ray.runs.sections import ChannelResponse, Planned, Response, ScenarioOutcome, Span, Traced
from ubi_ray.runs.summary import Summary

LIMIT = "Savings are predictions of a behavioural model that no public data has confirmed."


def money(amount: float, scale: float | None = None) -> str:
    """Return whole units, or two decimals where `scale` (by default the amount) is small."""
    decimals = 2 if 0 < abs(amount if scale is None else scale) < 1000 else 0
    return f"{round(amount, decimals) + 0.0:,.{decimals}f}"


def percent(rate: float | None, decimals: int = 1) -> str:
    return "n/a" if rate is None else f"{round(rate, decimals + 2) + 0.0:.{decimals}%}"


def share(part: float, whole: float, decimals: int = 1) -> str:
    return percent(part / whole if whole else None, decimals)


def rough(amount: float, ends: list[float] | None = None) -> str:
    """Return an estimate to the digits that its range supports, or to two where it has none.

    This is the one rule for showing estimates. An amount that is known exactly is shown by `money`.
    """
    if not (unit := _step(amount, ends)):
        return "0"
    if ends and amount in ends and unit / 1000 < abs(amount) < unit:
        unit = abs(amount)  # Rounded to 0, this end would not show whether the range spans 0.
    return money(round(amount, -math.floor(math.log10(unit))), 1000 * unit)


def rough_share(amount: float, whole: float, ends: list[float] | None = None) -> str:
    """Return an estimate as a percentage of `whole`, with the decimals that its range supports."""
    if not (whole and (unit := _step(amount, ends))):
        return share(amount, whole, 0)
    return share(amount, whole, max(0, -math.floor(math.log10(100 * unit / whole))))


def _step(amount: float, ends: list[float] | None) -> float:
    """Return the least change in an estimate that is worth showing: a tenth of its range."""
    return ((ends[1] - ends[0] if ends else 0.0) or abs(amount)) / 10


def span_of(ends: list[float] | None) -> str | None:
    """Return a range as rounded text, or None if there is none."""
    return " to ".join(rough(end, ends) for end in ends) if ends else None


def count(number: float) -> str:
    return f"{number:,.0f}"


def figure(number: float | None, decimals: int) -> str:
    return "n/a" if number is None else f"{number:.{decimals}f}"


def counted(number: int, noun: str) -> str:
    """Return a number and its noun, in the plural unless the number is 1."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def rules(settings: Settings) -> str:
    """Return the run's rules on discounts as a sentence."""
    said = [f"Discounts of at most {100 * settings.rules.max_discount:g}%"]
    if settings.rules.tiers:
        said.append("in tiers of " + ", ".join(f"{100 * tier:g}%" for tier in settings.rules.tiers))
    if settings.rules.standing:
        said.append("the same in every period")
    if settings.rules.max_change is not None:
        said.append(f"at first within {100 * settings.rules.max_change:g} points of today's")
    if settings.spending.interest:
        said.append(
            f"with costs at present value, at {100 * settings.spending.interest:g}% a period"
        )
    return ", ".join(said) + "."


def offer(summary: Summary) -> str | None:
    """Return the sentences on how discounts are earned, or None if they have no condition."""
    if not (terms := summary.offer):
        return None
    events = f"harsh events ({' plus '.join(terms.harsh)})" if terms.harsh else "harsh events"
    said = (
        f"Each discount is a stake. A driver earns all of it by cutting their {events} by "
        f"{100 * terms.cut:g}% from their usual rate, and part of it for a smaller cut."
    )
    if terms.per_distance:
        said += (
            " Rates are for each 1,000 of distance, and a driver who records under "
            f"{100 * terms.least_distance:g}% of their usual distance earns nothing."
        )
    return f"{said} Rewards and budgets are what drivers are expected to earn."


def gap(size: float) -> str:
    """Return a proven gap as a percentage, with more decimals if it is small."""
    return percent(size, 2 if size >= 1e-3 else 4)


def span(summary: Summary) -> str:
    """Return the words for how many drivers and periods a run covers, and from when."""
    assert summary.span
    first = summary.estimated.first_period if summary.estimated else None
    whole = (
        f"{counted(summary.span.drivers, 'driver')} over {counted(summary.span.horizon, 'period')}"
    )
    return whole if first is None else f"{whole} from {first}"


def assumptions(summary: Summary) -> list[str]:
    """Return the run's assumptions, and the limit that holds for every saving."""
    has_saving = summary.span and not summary.quoted
    return [*summary.header.assumptions, *([LIMIT] if has_saving else [])]


def present_value(amounts: list[float] | None, interest: float) -> float:
    return sum(amount / (1 + interest) ** t for t, amount in enumerate(amounts or ()))


def lapses(span: Span) -> str | None:
    """Return the sentence on the lapse rate, or None if nobody leaves."""
    if not span.lapse:
        return None
    return f"Every figure allows for the {span.lapse:.1%} of drivers who leave at each renewal."


def menu(summary: Summary) -> str | None:
    """Return the sentence on planning in whole points, or None if the plan did not have to."""
    if not (summary.span and summary.span.on_menu) or summary.settings.rules.tiers:
        return None
    return (
        "The cost is curved in the discount, so the plan is on a menu of whole percentage points."
    )


def proof(planned: Planned) -> str:
    """Return the sentence on how near optimal the plan is proven to be."""
    room = money(planned.cost - planned.lower_bound, planned.cost)
    if planned.filed:
        how = "by segment" if planned.by_segment else "on the card"
        return (
            f"Pricing {how} costs at most {room} more than the best individual discounts (gap "
            f"{gap(planned.gap)})."
        )
    return (
        f"The solver's gap is proven: on these responses, no plan within the rules saves more than "
        f"{room} extra (gap {gap(planned.gap)}, {planned.status})."
    )


def quoted(summary: Summary) -> str:
    """Return the sentences on the offers to new drivers, and on what they add to the spend."""
    found, whom = summary.quoted, summary.span
    assert found
    assert whom
    how = {"card_rate": "rate card", "segment_rate": "rate table", "shadow_prices": "shadow prices"}
    when = f" in {whom.periods[0]}" if whom.periods else ""
    said = [
        f"By the run's {how[found.quoted_by]}, {found.offers:,} of "
        f"{counted(whom.drivers, 'new driver')} get an offer{when}"
        + (f", and {found.held_out:,} are held out." if found.held_out else "."),
    ]
    if bill := summary.bill:
        said.append(
            f"The offers add about {rough(found.added_spend, bill.spend_range)} to the spend. Its "
            f"95% range is {span_of(bill.spend_range)}, and the most is {money(bill.most_spend)}."
        )
    else:
        said.append(f"The offers add {money(found.added_spend)} to the spend.")
    over = f"{money(found.over_budget)} over" if found.over_budget else "within"
    said.append(
        f"That is {over} the {money(found.budget_left)} that is left of the budget, which does not "
        "count any other quote."
    )
    return " ".join(said)


def response(described: Response) -> str:
    """Return the sentences on a measured response. An assumed one is among the assumptions."""

    def one(name: str, own: ChannelResponse) -> str:
        if not own.interval:
            return f"{own.mean:.2f} for {name}"
        ends = " to ".join(f"{end:.2f}" for end in own.interval)
        return f"{own.mean:.2f} for {name} ({described.confidence:.0%} interval {ends})"

    means = (
        f"The mean response of the scores is {one('probability', described.probability)} and "
        f"{one('severity', described.severity)}."
    )
    if described.detected is False:
        return f"{means} That cannot be told from zero, so none is counted on."
    return (
        f"{means} As planned, and until any of the response wears off, a standing 10% discount "
        f"cuts expected claims by {described.standing_cut:.0%}."
    )


def frontier_rows(traced: Traced) -> list[list[str]]:
    rows = [["Budget a period", "Saving", "Of claims", "One more saves", "Proven gap"]]
    for point in traced.frontier.points:
        figures = (money(each, traced.baseline_cost) for each in (point.budget, point.saving))
        part = share(point.saving, traced.baseline_cost)
        rows.append([*figures, part, f"{point.shadow_price:.2f}", gap(point.gap)])
    return rows


def enough_budget(traced: Traced) -> str:
    """Return the sentences on the budget beyond which more money buys nothing."""
    return (
        f"Beyond {money(traced.frontier.saturation_budget)} a period, more money buys nothing. "
        f"The saving there is {money(traced.frontier.saturation_saving)}."
    )


def scenario(name: str, own: ScenarioOutcome) -> str:
    said = f"Scenario {name}: {own.description}. The budget is {money(own.budget[0])} in year 1."
    if own.earn_back:
        said += (
            f" Stakes are earned in full by a cut of {100 * own.earn_back:g}%, and Earned is the "
            "share of them that was paid. The budget holds expected rewards, so the real bill can "
            "be over it."
        )
    return said


def comparison_rows(scenario: ScenarioOutcome) -> list[list[str]]:
    figures = ["True claims", "Predicted", "Rewards", "True saving", "Of claims"]
    rows = [["Policy", *figures, *["Earned"] * bool(scenario.earn_back), "Peak budget use"]]
    for strategy, own in scenario.policies.items():
        amounts = own.claims, own.predicted_claims, own.rewards, own.saving
        *figures, saving = (money(amount, own.claims) for amount in amounts)
        if own.saving_margin is not None:
            ends = [own.saving - own.saving_margin, own.saving + own.saving_margin]
            saving = f"{rough(own.saving, ends)} ± {rough(own.saving_margin, ends)}"
        use = percent(own.peak_budget_use, 0) + (" overspent" if own.overspent else "")
        earned = [percent(own.earned_share, 0)] if scenario.earn_back else []
        rows.append([strategy, *figures, saving, percent(own.saving_share), *earned, use])
    return rows
