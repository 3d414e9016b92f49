"""Who pays more than today, in words and rows that the terminal and the page both use."""

from ubi_ray.report.words import count, money, share
from ubi_ray.runs.sections import Band, Impact


def _losing(bands: list[Band]) -> int:
    """Return the number of drivers who pay more than today."""
    return sum(each.drivers for each in bands if each.rise_to > 0)


def _gaining(bands: list[Band]) -> int:
    """Return the number of drivers who pay less than today."""
    return sum(each.drivers for each in bands if each.rise_from < 0)


def _points(bands: list[Band]) -> str:
    """Return the largest rise in points of premium."""
    return f"{round(100 * max(each.largest_rise for each in bands), 2):g}"


def headline(impact: Impact, earned: bool) -> str:
    """Return the sentences on who pays more and less. With `earned`, discounts are stakes."""
    bands = impact.overall
    losing, gaining, drivers = _losing(bands), _gaining(bands), sum(x.drivers for x in bands)
    less = f"{count(gaining)} ({share(gaining, drivers, 0)}) pay less"
    if impact.discounted_today is None:
        return f"The table gives no current discounts. If there are none, {less}, and nobody more."
    said = f"Against today's discounts, nobody pays more, and {less}."
    if losing:
        amount = money(max(each.largest_rise_amount for each in bands))
        said = (
            f"Against today's discounts, {count(losing)} drivers ({share(losing, drivers, 0)}) pay "
            f"more, and {less}. The largest rise is {_points(bands)} points of premium, and the "
            f"largest in money is {amount}."
        )
    if earned and impact.discounted_today:
        said += (
            " That takes every stake as earned in full. Any of the "
            f"{count(impact.discounted_today)} drivers who have a discount today could lose it all."
        )
    return said


def band_rows(impact: Impact) -> list[list[str]]:
    """Return a header, and a row for each band that holds anyone, with the largest rises first."""
    whole = sum(each.premium for each in impact.overall)
    return [
        ["They pay", "Drivers", "Premium", "Change"],
        *(
            [
                x.band.removeprefix("pays "),
                count(x.drivers),
                money(x.premium, whole),
                money(x.premium_change, whole),
            ]
            for x in impact.overall[::-1]
            if x.drivers
        ),
    ]


def group_rows(groups: dict[str, list[Band]]) -> list[list[str]]:
    """Return a header, and a row for each group of one audited column."""
    rows = [["Group", "Pay more", "Pay less", "Change in what they pay", "Largest rise, in points"]]
    for label, bands in groups.items():
        drivers, premium = sum(x.drivers for x in bands), sum(x.premium for x in bands)
        change = share(sum(x.premium_change for x in bands), premium)
        more, less = (share(part(bands), drivers) for part in (_losing, _gaining))
        rows.append([label, more, less, change, _points(bands)])
    return rows
