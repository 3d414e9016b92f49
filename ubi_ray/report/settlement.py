"""The words and figures of a settlement."""

from ubi_ray.report.words import count, counted, percent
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
    said = [f"The run forecast {_cents(forecast)}."]
    if forecast:
        said = [
            f"The bill is {percent(owed / forecast)} of the {_cents(forecast)} that was forecast."
        ]
    if settled.forecast_range:
        low, high = (round(end, 2) for end in settled.forecast_range)
        where = (
            "outside and below" if owed < low else "outside and above" if owed > high else "within"
        )
        said.append(f"It is {where} the forecast's 95% range of {_cents(low)} to {_cents(high)}.")
    if settled.over_budget:
        said.append(f"It is {_cents(settled.over_budget)} over budget, which was {budget}.")
    else:
        said.append(f"It keeps to the budget of {budget}.")
    return " ".join([*said, f"The most that it could have been is {_cents(settled.most_owed)}."])
