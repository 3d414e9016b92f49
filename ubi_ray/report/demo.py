"""The text with which the demo closes, which fits one screen. Its report has the rest."""

from ubi_ray.report import certainty, words
from ubi_ray.report.tables import table, wrapped
from ubi_ray.report.words import count, counted, rough, rough_share, span_of
from ubi_ray.runs.sections import Evaluated
from ubi_ray.runs.summary import Summary

_FILES = {
    "report.html": "The whole report, with its assumptions. Open this first.",
    "offers.csv": "Each driver's stake and target, and the offer in words.",
    "rate_card.csv": "The rows that set those stakes, for a policy system to load.",
    "rate_table.csv": "The rates of each segment.",
    "book": "The policies, claims and trips that went in.",
}


def closing_text(summary: Summary, out: str) -> str:
    """Return the pilot's verdict, the next offers and the files to open in the folder `out`."""
    assert summary.evaluated
    assert summary.offer
    assert summary.span
    pilot = (
        f"The pilot. {counted(summary.span.drivers, 'simulated driver')} have policies, claims and "
        "trips on file. In each of two years, a random half had a stake: a share of premium to "
        f"earn back by cutting their harsh events by {100 * summary.offer.cut:g}%. "
        f"{certainty.verdict(summary.evaluated)} {_change_in_claimants(summary.evaluated)}"
    )
    files = [each for each in _FILES.items() if each[0] in (summary.header.files or ())]
    blocks = [wrapped(pilot), _next_offers(summary), f"Results are in {out}:\n{table(files, 2)}"]
    return "\n" + "\n\n".join(blocks)


def _change_in_claimants(found: Evaluated) -> str:
    """Return the sentence on the effect, with the interval by which the verdict was reached."""
    own = certainty.effect_on_claimants(found)
    if not (own and own.without > 0 and (ends := found.verdict_interval)):
        return ""
    change, low, high = (
        ("+" if each > 0 else "") + rough_share(each, own.without, ends)
        for each in (own.estimate, *ends)
    )
    return f"Stakes changed the number of claimants by {change} (95% interval {low} to {high})."


def _next_offers(summary: Summary) -> str:
    """Return who gets an offer, and a table of what the offers should cost and save."""
    planned, basis, first = summary.planned, summary.basis, summary.first_saving
    assert planned
    assert basis
    assert first
    assert summary.span
    year = (summary.span.periods or [1])[0]
    said = (
        f"The next offers. For {year}, {count(planned.insights.discounted[0])} drivers get a stake"
    )
    if planned.rate_card:
        said += f", from a rate card of {counted(len(planned.rate_card.by_row), 'row')}."
    elif planned.by_segment:
        said += ", by their segment. A rate card cannot go with --by-segment, so there is none."
    else:
        said += ". A rate card cannot go with this --method, so there is none."
    if basis.evidence != "claims":
        said += f" {certainty.evidence(basis)}"
    bill, whole = summary.bill, summary.saving_interval
    figures = [
        (
            f"Rewards that they should earn in {year}",
            planned.spend[0],
            bill.spend_range if bill else None,
        ),
        (f"Saving in {year}, net of rewards", first.first_saving, first.first_saving_range),
        (
            f"Projected net saving over {counted(summary.span.horizon, 'year')}",
            planned.saving,
            whole.saving_range if whole else None,
        ),
    ]
    rows = [[name, rough(amount, ends), span_of(ends) or "none"] for name, amount, ends in figures]
    return "\n".join([wrapped(said), table([["", "Estimate", "95% range"], *rows]), words.LIMIT])
