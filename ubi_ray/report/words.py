"""Figures and sentences that the terminal and the page both use."""

from typing import Any

LIMIT = "Savings are predictions of a behavioural model that no public data has confirmed."


def money(amount: float, scale: float | None = None) -> str:
    """Whole units, or two decimals where `scale` (by default the amount itself) is small."""
    decimals = 2 if 0 < abs(amount if scale is None else scale) < 1000 else 0
    return f"{round(amount, decimals) + 0.0:,.{decimals}f}"


def percent(rate: float | None, decimals: int = 1) -> str:
    return "n/a" if rate is None else f"{round(rate, decimals + 2) + 0.0:.{decimals}%}"


def share(part: float, whole: float, decimals: int = 1) -> str:
    return percent(part / whole if whole else None, decimals)


def count(number: float) -> str:
    return f"{number:,.0f}"


def figure(number: float | None, decimals: int) -> str:
    return "n/a" if number is None else f"{number:.{decimals}f}"


def rules(options: dict[str, Any]) -> str:
    said = [f"Discounts of at most {100 * options['max_discount']:g}%"]
    if options["tiers"]:
        said.append("in tiers of " + ", ".join(f"{100 * tier:g}%" for tier in options["tiers"]))
    if options["max_change"] is not None:
        said.append(f"at first within {100 * options['max_change']:g} points of today's")
    if options["interest"]:
        said.append(f"with costs at present value, at {100 * options['interest']:g}% a period")
    return ", ".join(said) + "."


def gap(size: float) -> str:
    return percent(size, 2 if size >= 1e-3 else 4)


def span(summary: dict[str, Any]) -> str:
    start = f" from {summary['first_period']}" if "first_period" in summary else ""
    drivers, periods = summary["drivers"], summary["horizon"]
    return (
        f"{drivers:,} driver{'s' * (drivers > 1)} over {periods} period{'s' * (periods > 1)}{start}"
    )


def rewards(summary: dict[str, Any]) -> float:
    """A plan's rewards, at present value."""
    interest = summary["options"]["interest"]
    return sum(spend / (1 + interest) ** t for t, spend in enumerate(summary["spend"]))


def proof(summary: dict[str, Any]) -> str:
    room = money(summary["cost"] - summary["lower_bound"], summary["cost"])
    if "by_segment" in summary:
        return (
            f"Pricing by segment costs at most {room} more than the best individual discounts (gap "
            f"{gap(summary['gap'])})."
        )
    return (
        f"Proven: no plan within these rules saves more than {room} extra (gap "
        f"{gap(summary['gap'])}, {summary['status']})."
    )


def pilot(summary: dict[str, Any]) -> str:
    own = summary["pilot"]
    return (
        f"The pilot pays {money(own['spend'])} in random discounts to {own['drivers']:,} drivers, "
        f"and lowers the saving by {money(own['cost'])}."
    )


def response(described: dict[str, Any]) -> str:
    """What the history showed. An assumed response is among the assumptions instead."""

    def one(name: str) -> str:
        interval = described[name].get("interval")
        ends = (
            f" ({described['confidence']:.0%} interval {interval[0]:.2f} to {interval[1]:.2f})"
            if interval
            else ""
        )
        return f"{described[name]['mean']:.2f} for {name}{ends}"

    means = f"The mean response in the history is {one('probability')} and {one('severity')}."
    if not described.get("detected", True):
        return f"{means} That cannot be told from zero, so it is taken as zero."
    return (
        f"{means} At that, a standing 10% discount cuts expected claims by "
        f"{described['standing_cut']:.0%}."
    )


def frontier_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = [["Budget a period", "Saving", "Of claims", "One more saves", "Proven gap"]]
    for point in summary["frontier"]["points"]:
        without = summary["baseline_cost"]
        part = share(point["saving"], without)
        figures = money(point["budget"], without), money(point["saving"], without), part
        rows.append([*figures, f"{point['shadow_price']:.2f}", gap(point["gap"])])
    return rows


def saturation(summary: dict[str, Any]) -> str:
    own = summary["frontier"]
    return (
        f"Beyond {money(own['saturation_budget'])} a period, more money buys nothing. "
        f"The saving there is {money(own['saturation_saving'])}."
    )


def scenario(summary: dict[str, Any], name: str) -> str:
    own = summary["simulation"]["scenarios"][name]
    return (
        f"Scenario {name}: {own['description']}. The budget is {money(own['budget'][0])} in year 1."
    )


def comparison_rows(summary: dict[str, Any], name: str) -> list[list[str]]:
    """Totals over the programme's years, as means over the repeats."""
    rows = [
        [
            "Policy",
            "True claims",
            "Predicted",
            "Rewards",
            "True saving",
            "Of claims",
            "Peak budget use",
        ]
    ]
    for policy, own in summary["simulation"]["scenarios"][name]["policies"].items():
        margin = (
            ""
            if own["saving_margin"] is None
            else f" ± {money(own['saving_margin'], own['claims'])}"
        )
        figures = [
            money(own[key], own["claims"])
            for key in ("claims", "predicted_claims", "rewards", "saving")
        ]
        use = percent(own["peak_budget_use"], 0) + " overspent" * own["overspent"]
        rows.append([policy, *figures[:3], figures[3] + margin, percent(own["saving_share"]), use])
    return rows
