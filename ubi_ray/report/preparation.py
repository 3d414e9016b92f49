"""The words and the table that describe a period table made from dated rows."""

from ubi_ray.report.words import count, counted, percent
from ubi_ray.runs.sections import Delays, Preparation

_MOST_PERIODS = 12  # in the terminal


def extent(found: Preparation) -> str:
    """Return the sentence on the periods, and on who is in force."""
    labels = dict.fromkeys(each.period for each in (found.by_period[0], found.by_period[-1]))
    return (
        f"The policies were cut by {found.period}, into {counted(len(found.by_period), 'period')}: "
        f"{' to '.join(labels)}. In force on {found.as_of}: {counted(found.in_force, 'driver')}."
    )


def delays(found: Delays) -> str:
    """Return the sentence on how long claims take to be reported."""
    return (
        f"Half of claims are reported within {counted(found.median_days, 'day')} of the loss, and "
        f"90% within {counted(found.days_to_90, 'day')}, going by {counted(found.claims, 'claim')}."
    )


def period_rows(found: Preparation, briefly: bool = False) -> list[list[str]]:
    """Return a header and a row for each period, or if `briefly` for the last few."""
    shown = found.by_period[-_MOST_PERIODS:] if briefly else found.by_period
    columns = {
        "Period": [each.period for each in shown],
        "Drivers": [count(each.drivers) for each in shown],
        "Exposure": [f"{each.exposure:,.1f}" for each in shown],
        "Claims": [f"{x.claims:,.0f}" for x in shown if x.claims is not None],
        "Share reported": [percent(x.reported, 0) for x in shown if x.reported is not None],
        "Drivers with trips": [count(x.with_trips) for x in shown if x.with_trips is not None],
    }
    filled = ([name, *cells] for name, cells in columns.items() if cells)
    return [list(row) for row in zip(*filled, strict=True)]
