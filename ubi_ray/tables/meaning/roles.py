"""Recognise the id, period and exposure columns by their values, and any false names of roles."""

import re

import numpy as np
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.tables import hints, periods
from ubi_ray.tables.cover import YEAR_DAYS
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Column
from ubi_ray.tables.meaning.evidence import Evidence, Ruling, are_whole, distinct
from ubi_ray.tables.period_labels import PeriodError
from ubi_ray.tables.periods import Calendar
from ubi_ray.tables.policies import LONG_EXPOSURE, Rows

_FEW_ROWS = 30  # no role is inferred from fewer rows, since any column may fit by chance
_CODE = re.compile(r"(?=.*\d)[0-9A-Z]+(-[0-9A-Z]+)?")
_MOST_YEARS = 5  # the most periods that are plausible in a table where no driver appears twice


def find_id(evidence: Evidence, rows: Rows) -> Ruling | None:
    """Return a ruling that names the driver's id, or None if none is needed or no column fits.

    An id is unique within each period, or else repeats on rows whose other features stay the same.
    Among several candidates, one that recurs wins, and then one whose name suggests an id.
    """
    if not evidence.lacks("driver_id") or len(evidence.table) < _FEW_ROWS:
        return None
    # The period may not be known yet, so every column that could be the period is tried as well.
    stacks = [rows.places.astype(float)]
    stacks += [
        evidence.values(column) for column in evidence.others if _could_be_period(evidence, column)
    ]
    found = []
    for column in evidence.others:
        values, named = evidence.values(column), hints.suggests(column.name, "id")
        if column.role.kind == "date" or not are_whole(values):
            continue
        if (different := distinct(values)) < max(len(values) / 50, _FEW_ROWS):
            continue
        within = next((each for each in stacks if distinct(values, each) == len(values)), None)
        is_code = column.role.kind == "category" or named
        if within is not None and (is_code or _looks_like_codes(values, within)):
            found.append((different < len(values), named, column.name, "is unique in each period"))
        elif different > len(values) / 12 and _has_steady_features(
            evidence, values, stacks, is_code
        ):
            found.append((True, named, column.name, "repeats with steady features"))
    if not found:
        return None
    *_, name, why = max(found, key=lambda each: each[:2])
    return Ruling("driver_id", name, f"{name!r} {why}, so it is taken as the driver's id.")


def _looks_like_codes(values: Floats, period: Floats) -> bool:
    """Return whether whole numbers that are unique in each period are codes, and not a quantity.

    They are codes if all are long and of about the same length, or if they lie so densely that a
    measured quantity would have repeated within a period.
    """
    ordered = np.unique(values)
    if len(ordered) >= 500 and ordered[0] >= 1e5 and ordered[-1] < 10 * ordered[0]:
        return True
    steps = np.diff(ordered) / np.gcd.reduce(np.diff(ordered).clip(max=2**53).astype(np.int64))
    density = 1 / max(np.median(steps) / np.log(2), 1.0)
    # This is the expected number of ties within periods, had the values been drawn independently.
    return bool(0.5 * density * len(values) / distinct(period) >= 7)


def _has_steady_features(
    evidence: Evidence, values: Floats, stacks: list[Floats], is_code: bool
) -> bool:
    """Return whether rows that share one of `values` agree on enough features to be one driver's.

    `stacks` holds each column that could be the period. `is_code` says that the column is text or
    is named like an id, without which the answer is no.
    """
    order = np.argsort(values, kind="stable")
    again = np.flatnonzero(np.diff(values[order]) == 0)
    if len(again) < 0.05 * len(values):
        return False
    steady = []
    for other in (evidence.values(column) for column in evidence.others):
        other = np.nan_to_num(other[order], nan=np.inf)
        by_chance = (other == np.roll(other, len(other) // 2)).mean()
        if by_chance < 0.8 and not np.array_equal(other, values[order]):
            steady.append((other[again] == other[again + 1]).mean() > 0.4 + 0.6 * by_chance)
    # A postcode keeps its region steady too, but it does not come once a period.
    once_each = max(distinct(values, each) for each in stacks) >= 0.85 * len(values)
    return is_code and sum(steady) >= max(2, (0.4 if once_each else 0.8) * len(steady))


def _could_be_period(evidence: Evidence, column: Column) -> bool:
    """Return whether a column holds recent years or dates, or a few labels such as quarters."""
    values = evidence.values(column)
    if np.isnan(values).any() or (count := distinct(values)) < 2:
        return False
    if column.role.kind == "category":
        try:
            labels = pc.unique(evidence.table[column.role.name]).to_pylist()
            return count <= 60 and periods.calendar(labels, "dmy").unit != "number"
        except PeriodError:
            return False
    is_month = are_whole(values) and values.min() > 190_000 and (values % 100 <= 12).all()
    years = values / 100 if is_month else values
    as_dates = column.role.kind == "date" or are_whole(values)
    return bool(as_dates and years.min() >= 1980 and years.max() <= 2100 and np.ptp(years) <= 30)


def find_period(evidence: Evidence, rows: Rows) -> Ruling | None:
    """Return a ruling that names the period column, or None to change nothing.

    One is sought if many rows repeat a driver within a period. It must tell those rows apart, and
    each of its values must cover a good share of the drivers. If no driver appears twice, the
    values cannot settle whether a column of years is the period, so a doubtful one raises
    InputError.
    """
    if "period" in evidence.settled or len(evidence.table) < _FEW_ROWS:
        return None
    layout, drivers = evidence.staged.layout, rows.drivers.astype(float)
    people, count = distinct(drivers), len(drivers)
    if (repeated := count - distinct(rows.slots.astype(float))) > 0.2 * count:
        found = []
        for column in (each for each in evidence.others if _could_be_period(evidence, each)):
            values = evidence.values(column)
            spans = np.ptp(values) if column.role.kind == "date" else distinct(values)
            tells_apart = count - distinct(drivers, values) <= 0.3 * repeated
            # Dates that stay within a year mark the parts of one period.
            if tells_apart and spans >= 1 and count / spans >= 0.25 * people:
                found.append(column.name)
        if found:
            why = f"{found[0]!r} tells each driver's rows apart, so it is taken as the period."
            return Ruling("period", found[0], why)
    if people < count:
        return None
    if "period" in layout and (name := layout.name_of("period")).lower() != "period":
        latest = (rows.places == rows.places.max()).mean()
        stacked = "driver_id" not in layout and (np.diff(rows.places) != 0).mean() < 0.02
        if not stacked and (distinct(rows.places.astype(float)) > _MOST_YEARS or latest < 0.1):
            raise evidence.ambiguity_error(
                name,
                f"could be the period, but no driver is in two and only {latest:.0%} are in the "
                f"latest. Give --column period={name} to price only those, or --column period= "
                "if it is something else, such as the car's year.",
            )
    elif "period" not in layout and "driver_id" not in layout:
        for column in (each for each in evidence.others if _could_be_period(evidence, each)):
            sizes = np.unique(evidence.values(column), return_counts=True)[1]
            if len(sizes) <= _MOST_YEARS and sizes.min() >= 0.5 * sizes.mean():
                raise evidence.ambiguity_error(
                    column.name,
                    "could be the period, and then each driver has several rows. Give --column "
                    f"period={column.name} if it is, or --column period= if it is not.",
                )
    return None


def are_renewals(evidence: Evidence, rows: Rows, calendar: Calendar) -> bool:
    """Return whether dates that look like short periods are really yearly renewal dates.

    They are if at least half of the gaps between a driver's rows are about a year. They also are if
    drivers hardly ever recur, although the calendar has four periods or more.
    """
    if (
        calendar.unit == "number"
        or calendar.days > 100
        or "driver_id" not in evidence.staged.layout
    ):
        return False
    order = np.lexsort((rows.places, rows.drivers))
    gaps = np.diff(rows.places[order])[np.diff(rows.drivers[order]) == 0] * calendar.days
    if len(gaps) < 0.05 * len(order):
        return len(order) >= _FEW_ROWS and calendar.length >= 4
    return bool((np.abs(gaps - 365) < 10).mean() >= 0.5)


def find_exposure(evidence: Evidence, rows: Rows) -> Ruling | None:
    """Return a ruling that names the exposure, or None if none is needed or no column fits.

    An exposure tops out at a whole period (1, 12 or 365), often equals that, and has claims rise in
    proportion to it. Raise InputError if a column shows only some of these signs.
    """
    if not evidence.lacks("exposure") or len(evidence.table) < _FEW_ROWS:
        return None
    found = []
    for column in (column for column in evidence.others if column.role.kind == "number"):
        values, named = evidence.values(column), hints.suggests(column.name, "exposure")
        top = np.quantile(values, 0.97)
        whole = next((unit for unit in (1, 12, 365) if 0.9 * unit <= top <= 1.01 * unit), 0)
        if not whole or values.min() < 0 or (values == 0).mean() > 0.05:
            continue
        shares = values / whole
        # A bonus-malus factor also tops out at 1, but it never comes near zero.
        if (shares > 1.02).mean() > 0.02 or (shares < (0.6 if named else 0.3)).mean() < 0.02:
            continue
        slope, error = _elasticity(shares, rows.claimed)
        often_whole = (np.abs(shares - 1) < 0.005).mean() >= (0.05 if whole == 1 else 0.2)
        in_step = slope > max(0.6, 3 * error)
        if (often_whole and in_step) or (named and slope > 0.5 - 3 * error):
            found.append((True, named, slope, column.name))
        elif slope > 4 * error and (
            slope > 0.3 if often_whole else abs(slope - 1) < 0.1 + 2 * error
        ):
            found.append((False, named, slope, column.name))
    if not found:
        return None
    clear, _, _, name = max(found)
    if not clear:
        raise evidence.ambiguity_error(
            name,
            "could be the share of a period on cover, since claims rise with it. Give --column "
            f"exposure={name} if it is, or --column exposure= if it is a feature.",
        )
    why = f"{name!r} behaves as the share of a period on cover, so it is taken as the exposure."
    return Ruling("exposure", name, why)


def _elasticity(shares: Floats, claimed: Floats) -> tuple[float, float]:
    """Return the power b in `claim rate = a * shares**b`, and its standard error.

    It is fitted by Poisson regression, with Newton's method. A true exposure has b near 1. With
    fewer than five claimants the result is (0, inf).
    """
    known = ~np.isnan(claimed) & (shares > 0)
    logs, claimed, slope, information = np.log(shares[known]), claimed[known], 0.5, 0.0
    if claimed.sum() < 5:
        return 0.0, np.inf
    for _ in range(8):
        expected = np.exp(slope * logs)
        expected *= claimed.sum() / expected.sum()
        centred = logs - expected @ logs / claimed.sum()
        information = float(expected @ centred**2) + 1e-9
        slope = float(np.clip(slope + (claimed - expected) @ centred / information, -3, 3))
    return slope, information**-0.5


def find_misnamed(evidence: Evidence, rows: Rows) -> Ruling | None:
    """Return a ruling that a column with a role's name means something else, or None.

    The share of a stake that was earned is blank, 0 or 1 where there was no discount, as earned
    premium and earned exposure are not. The other roles must mostly hold their kind of value.
    """
    unpaid = rows.numbers("earned", 0.0)[~(rows.numbers("discount") > 0)]
    filled, layout = unpaid[unpaid > 0], evidence.staged.layout
    reported, in_force = rows.numbers("reported"), rows.numbers("in_force")
    doubts = {
        "reported": not ((reported > 0) & (reported <= 1)).sum() > 0.5 * len(reported),
        "in_force": np.isnan(in_force).all() or (in_force > 1).sum() > 0.1 * len(in_force),
        "start_date": np.isnan(rows.numbers("start_date")).all(),
        "earned": len(filled) > 0.8 * len(unpaid) and (filled != 1).mean() > 0.02,
        "distance": np.isnan(rows.numbers("distance")).all(),
    }
    reasons = {
        "reported": "is mostly not a share above 0, so it is not the share of claims on record.",
        "in_force": "does not hold yes and no, so it does not say which policies are in force.",
        "start_date": "holds no dates, so it is not taken as the first day of cover.",
        "earned": "is filled where there was no discount, so it is not the share of a stake.",
        "distance": "holds no numbers, so it is not taken as the distance driven.",
    }
    for role, doubted in doubts.items():
        if doubted and role in layout and role not in evidence.settled:
            return Ruling(role, "", f"{layout.name_of(role)!r} {reasons[role]}")
    return None


def find_codes(evidence: Evidence, findings: Findings) -> list[str]:
    """Return the numeric features whose unreadable cells show that they hold codes, like 2A004.

    Such cells mix digits with capitals or a dash, and the numbers are whole and of their width.
    One or two short ones are more likely to be slips, and stay faults.
    """
    found = []
    for column in (each for each in evidence.others if each.role.kind == "number"):
        faults = [key for key in findings.faults if key[1] == column.name]
        shown = [str(cell).strip() for key in faults for _, cell in findings.examples[key]]
        values = evidence.values(column)
        values = values[~np.isnan(values)]
        if not (shown and len(values) and are_whole(values) and all(map(_CODE.fullmatch, shown))):
            continue
        (width, *others) = {len(cell.partition("-")[0]) for cell in shown}
        # A leading zero is lost when a code is read as a number.
        fits = ((values >= 10 ** (width - 2)) & (values < 10**width)).mean() > 0.9
        if fits and not others and (width >= 4 or sum(findings.faults[k] for k in faults) >= 3):
            found.append(column.name)
    return found


def is_in_days(exposure: Floats) -> bool:
    """Return whether most exposures are too large to be years or months."""
    return bool((exposure > 13).sum() > 0.5 * len(exposure))


def exposure_unit(evidence: Evidence, exposure: Floats, calendar: Calendar | None) -> float:
    """Return the exposure that stands for a whole period: 1, or its length in days or in years.

    It is in years if the periods are shorter than one, and the exposure tops out at their length.
    Raise InputError if too many rows would be longer than `LONG_EXPOSURE`, as with months.
    """
    days = calendar.days if calendar else YEAR_DAYS
    unit = days if is_in_days(exposure) else 1.0
    if days < 300 and (exposure > 0).sum() >= _FEW_ROWS:
        top = np.quantile(exposure[exposure > 0], 0.97) * YEAR_DAYS / days
        unit = days / YEAR_DAYS if 0.9 <= top <= 1.03 else unit
    if (long := (exposure > LONG_EXPOSURE * unit).sum()) > len(exposure) / 6:
        raise evidence.ambiguity_error(
            evidence.staged.layout.name_of("exposure"),
            f"{long / len(exposure):.0%} of rows are above {LONG_EXPOSURE * unit:g}, so it is "
            "plainly neither years nor days on cover. Give exposure as a share of a period (6 "
            "months of a year is 0.5), or --column exposure= if this is something else.",
        )
    return unit


def unit_notice(name: str, unit: float) -> str:
    """Return the sentence that says how an exposure whose whole period is `unit` was converted."""
    if unit > 1:
        return f"{name!r} is plainly in days, so it was divided by {unit:.0f}."
    return f"{name!r} is plainly in years, so it was multiplied by {1 / unit:.3g}."
