"""How sure a saving or an effect is, in words that the terminal and the page both use."""

from ubi_ray.model.dynamics import saturated
from ubi_ray.model.panel import ACTS_IN
from ubi_ray.report.words import count, counted, money, percent, rough, span_of
from ubi_ray.runs.sections import Basis, CausalFindings, EffectRow, Evaluated, Planned
from ubi_ray.runs.summary import Summary

HEADLINES = {
    "claims": "Claims",
    "scores": "Scores only",
    "none": "None",
    "assumed": "Assumed",
}
_MOSTLY_AT_ONCE = 0.8  # A smaller delay cannot be told from persistence, so it is not spoken of.
_OUTCOMES = {
    "claimants": "Claimants",
    "claims": "Claim cost",
    "scores": "Scored claims",
    "lapses": "Lapses",
}


def saving_range(summary: Summary) -> str | None:
    """Return the saving's 95% range as rounded text, or None if it has none."""
    return span_of(summary.saving_interval.saving_range if summary.saving_interval else None)


def when_they_act(summary: Summary) -> str:
    """Return the words for the time over which a period's discounts are counted as acting."""
    if summary.over_time and summary.over_time.share_at_once < _MOSTLY_AT_ONCE:
        return "over their own period and the next"
    return f"in {ACTS_IN[summary.timing]}"


def first_offers(summary: Summary) -> str | None:
    """Return the sentences on what the first offers save, or None for a run that did not say."""
    if not (summary.first_saving and summary.planned):
        return None
    if not any(summary.planned.spend):
        return "The plan pays nothing, so it saves nothing, whatever discounts would do."
    saving, ends = summary.first_saving.first_saving, summary.first_saving.first_saving_range
    sure = f"with a 95% range of {span_of(ends)}" if ends else "if the response is as assumed"
    cost = f"The first offers cost {money(summary.planned.spend[0])}. Net of that,"
    if bill := summary.bill:
        cost = (
            f"The first offers are expected to cost about "
            f"{rough(summary.planned.spend[0], bill.spend_range)}, with a 95% "
            f"range of {span_of(bill.spend_range)}. If every stake were earned in full, they would "
            f"cost {money(bill.most_spend)}. Net of the expected cost,"
        )
    return (
        f"{cost} they should save about {rough(saving, ends)} {when_they_act(summary)}, {sure}. "
        "All beyond that is a projection, of their lingering effect and of later offers."
    )


def over_time(summary: Summary) -> str | None:
    """Return the sentences on when discounts act and how the response wears, if the run says."""
    if not (found := summary.over_time):
        return None
    said = f"Discounts are taken to act in {ACTS_IN[found.timing]}."
    if found.timing_shown:
        said = f"The trials show that discounts act in {ACTS_IN[found.timing]}."
    if found.share_at_once < _MOSTLY_AT_ONCE:
        said = (
            f"About {percent(found.share_at_once, 0)} of a discount's effect comes in its own "
            "period, and the rest in the next. A plan counts both parts in the first."
        )
    if (worn := found.habituation) and worn.estimate:
        ends = f"{percent(worn.low, 0)} to {percent(worn.high, 0)}"
        said += (
            f" Each period of payment wears {percent(worn.estimate, 0)} off the response ({ends})."
        )
    elif worn:
        said += (
            " The trials do not show the response wearing with repeated payment, though they allow "
            f"up to {percent(worn.high, 0)} a period."
        )
    return said


def evidence(basis: Basis) -> str:
    """Return the sentences on what the response rests on, and how much of it is real."""
    if basis.evidence == "assumed":
        return "The response was given, not measured, so the saving is only as good as that guess."
    lessons = basis.lessons or CausalFindings(False, False)
    if basis.evidence == "claims":
        said = "Random discounts measurably lowered claims."
    elif basis.evidence == "scores":
        said = "Discounts lowered scores, and claims cannot yet confirm or refute that."
    elif lessons.refuted:
        said = "Discounts lowered scores, but claims did not follow, so no response is counted on."
    elif lessons.scores_moved:
        said = (
            "Discounts lowered scores, but claims have fallen less than those predict, and not "
            "measurably. A small real fall is still possible, but no response is counted on."
        )
    else:
        said = (
            "The history does not show that discounts lower scores. That is not proof that they do "
            "nothing."
        )
    if real := basis.pass_through:
        ends = f"{percent(real.low, 0)} to {percent(real.high, 0)}"
        said += f" Of the fall in scores, about {percent(real.estimate, 0)} is real ({ends})."
    return said


def shape(lessons: CausalFindings | None, saturation: float) -> str | None:
    """Return the sentence on the dose-response curve, or None if scores did not move."""
    if not (lessons and lessons.curve and lessons.scores_moved):
        return None
    if lessons.curve.finding == "cannot tell":
        return (
            "The history cannot tell whether small discounts do more for their size, so the "
            "response is taken as a straight line. A --pilot draws several sizes."
        )
    if not saturation:
        return "The data do not reject a response in proportion to the discount."
    share = saturated(0.05, saturation) / saturated(0.2, saturation)
    return f"The response saturates: a 5% discount does {share:.0%} of what 20% does."


def experiments(planned: Planned, earned: bool) -> list[str]:
    """Return a paragraph each on what the pilot and the holdout cost, and can detect.

    `earned` says that discounts must be earned, so that their cost is only expected.
    """
    said = []
    if own := planned.pilot:
        pays = f"should pay about {rough(own.spend)}" if earned else f"pays {money(own.spend)}"
        said.append(
            f"The pilot {pays} in random discounts to "
            f"{counted(own.drivers, 'driver')}, and lowers the saving by about {rough(own.cost)}. "
            + _power(own.detectable_fall)
        )
    if held := planned.holdout:
        said.append(
            f"The holdout keeps {counted(held.drivers, 'driver')} at their floor, of whom "
            f"{held.controls:,} would have been paid, and lowers the saving by "
            f"about {rough(held.cost)}. {_power(held.detectable_fall)}"
        )
    return said


def _power(fall: float | None) -> str:
    """Return the sentence on an experiment's minimum detectable fall in claims."""
    if fall is None or fall > 1:
        return "It is too small to detect any fall in claims."
    return (
        f"In one period, the smallest fall in claims that it can detect is {fall:.0%} among the "
        "drivers paid."
    )


def verdict(found: Evaluated) -> str:
    """Return the evaluation's verdict as a sentence."""
    if found.verdict == "lowered":
        return "The programme lowered claims."
    if found.verdict == "not lowered":
        return "The programme did not lower claims by enough to pay for itself."
    if found.not_random:
        return "The programme cannot be judged, because its arms plainly differed beforehand."
    if found.more_driver_periods is None:
        return "The programme cannot be judged until claims are on record after its discounts."
    more = count(found.more_driver_periods)
    return f"The programme cannot be judged until about {more} more driver-periods."


def effect_on_claimants(found: Evaluated) -> EffectRow | None:
    """Return the effect by which the verdict goes, or None with no claims on record."""
    return next((e for e in found.effects if (e.outcome, e.period) == ("claimants", "all")), None)


def verdict_figures(found: Evaluated) -> str:
    """Return the sentences that give the figures behind the verdict."""
    if (own := effect_on_claimants(found)) is None:
        return ""
    change, low, high = (_signed(each, own) for each in (own.estimate, own.low, own.high))
    said = (
        f"Over the {own.treated:,} discounted driver-periods, it changed the number of claimants "
        f"by {change} (95% interval {low} to {high}), from about "
        f"{rough(own.without, [own.low, own.high])} without."
    )
    if found.verdict_interval:
        low, high = (_signed(each, own) for each in found.verdict_interval)
        said += f" For the verdict, which may be asked for every period, that is {low} to {high}."
    if found.verdict == "not lowered" and found.fall_looked_for:
        said += f" That rules out a fall of {count(found.fall_looked_for)} or more."
    if found.less_than_predicted and own.predicted:
        said += f" Any fall is less than the {count(-own.predicted)} that was predicted."
    return said


def _signed(figure: float, effect: EffectRow) -> str:
    """Return a figure with its sign, rounded to what the effect's interval supports."""
    return ("+" if figure > 0 else "") + rough(figure, [effect.low, effect.high])


def effect_rows(
    effects: list[EffectRow], by_period: bool = False, briefly: bool = False
) -> list[list[str]]:
    """Return a header and rows of effects. Told `briefly`, it leaves out many harsh events."""
    effects = [each for each in effects if (each.period != "all") == by_period]
    if briefly and len(effects) > 8:
        effects = [each for each in effects if each.outcome in _OUTCOMES]
    rows = [
        ["Period", "Outcome", "Change", "95% interval", "Of total", "Paid", "Controls", "Predicted"]
    ]
    rows += [
        [
            str(own.period),
            _OUTCOMES.get(own.outcome, own.outcome),
            _signed(own.estimate, own),
            f"{_signed(own.low, own)} to {_signed(own.high, own)}",
            percent(own.estimate / own.without if own.without > 0 else None, 0),
            count(own.treated),
            count(own.controls),
            "" if own.predicted is None else _signed(own.predicted, own),
        ]
        for own in effects
    ]
    predicted = any(own.predicted is not None for own in effects)
    return [row[0 if by_period else 1 : None if predicted else -1] for row in rows]
