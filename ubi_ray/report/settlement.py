"""The words and figures of a settlement."""

from ubi_ray.report.words import count, counted, percent, rough, span_of
from ubi_ray.runs.sections import Settled


def _cents(amount: float) -> str:
    """Return money to the cent, as a bill has it."""
    return f"{amount:,.2f}"


def title(settled: Settled) -> str:
    """Return the sentence on how much is owed, and to how many."""
    return (
        f"For period {settled.period}, {_cents(settled.owed)} is owed to {count(settled.paid)} of "
        f"the {counted(settled.offers, 'driver')} with an offer."
    )


def reason_rows(settled: Settled) -> list[list[str]]:
    """Return a header, and a row for each reason with its drivers and what they are owed."""
    reasons = settled.by_reason.items()
    rows = [[reason, count(own.drivers), _cents(own.owed)] for reason, own in reasons]
    return [["Reason", "Drivers", "Owed"], *rows]


def against_forecast(settled: Settled) -> str:
    """Return the sentences that compare the bill with the forecast, its range and the budget."""
    owed, forecast, budget = settled.owed, settled.forecast, _cents(settled.period_budget)
    ends = settled.forecast_range
    expected = rough(forecast, ends) if ends else _cents(forecast)
    said = [f"The run forecast {expected}."]
    if forecast:
        part = percent(owed / forecast, 0 if ends else 1)
        said = [f"The bill is {part} of the {expected} that was forecast."]
    if ends:
        low, high = (round(end, 2) for end in ends)
        where = (
            "outside and below" if owed < low else "outside and above" if owed > high else "within"
        )
        said.append(f"It is {where} the forecast's 95% range of about {span_of(ends)}.")
    if settled.over_budget:
        said.append(f"It is {_cents(settled.over_budget)} over budget, which was {budget}.")
    else:
        said.append(f"It keeps to the budget of {budget}.")
    return " ".join([*said, f"The most that it could have been is {_cents(settled.most_owed)}."])
