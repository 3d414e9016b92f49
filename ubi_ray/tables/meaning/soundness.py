"""Check that each period's figures are complete, are its own, and are in the premiums' money.

Each `check_` function returns a set of notices for the user, which is empty if all is well.
"""

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.tables.meaning.evidence import Evidence, consecutive_rows, distinct
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE

_MIN_ROWS = 30  # the fewest rows, or claimants, on which a check is made
_MOST_CLAIMS_A_YEAR = 3.0  # on average, for one driver. No real book comes near it.
_PLAUSIBLE = 0.05, 5.0  # the range of claims over earned premiums that gets no notice
# A latest period with under this share of the earlier claim frequency has its claims still to come.
# It is a judgement that no real fall is so deep, as `risk/trend.py` makes for amounts.
_LEAST_REPORTED = 1 / 3


def unreported_periods(rows: Rows) -> tuple[int, ...]:
    """Return the places of the periods whose claims seem not to have been reported.

    Such a period has at most a twentieth of the claimants that its exposure implies, so its zeros
    must mean "not known".
    """
    known = rows.usable & (rows.places >= 0)
    if not known.any():
        return ()
    claimants, exposure = (
        np.bincount(rows.places[known], each[known]) for each in (rows.claimed, rows.observed)
    )
    expected = exposure * claimants.sum() / exposure.sum()
    return tuple(np.flatnonzero((expected >= _MIN_ROWS) & (claimants <= 0.05 * expected)).tolist())


def barely_reported_periods(claimants: Floats, exposure: Floats) -> tuple[int, ...]:
    """Return the places of the latest periods that have too few claims on record to learn from.

    The arguments are the whole table's sums by period, over rows whose claims are known. Such a
    period has under a third of the claimants that the earlier periods imply, and is short of them
    by three standard errors.
    """
    places: list[int] = []
    for place in np.flatnonzero(exposure)[::-1].tolist():
        if claimants[:place].sum() < _MIN_ROWS:
            break
        expected = exposure[place] * claimants[:place].sum() / exposure[:place].sum()
        # The square root of a Poisson count has a standard error of a half.
        z_score = 2 * (np.sqrt(expected) - np.sqrt(claimants[place] + 1))
        if claimants[place] >= _LEAST_REPORTED * expected or z_score < 3:
            break
        places.insert(0, place)
    return tuple(places)


def check_latest_features(evidence: Evidence, rows: Rows) -> set[str]:
    """Return a notice of numeric features that stop varying, or go blank, in the latest period.

    Drivers are priced on their latest row, which may have been exported before it was filled in.
    """
    last = rows.places.max(initial=0)
    latest, before = rows.places == last, rows.places == last - 1
    if last < 1 or latest.sum() < _MIN_ROWS:
        return set()
    lacking = []
    for name, role in evidence.staged.layout.prefixed(FEATURE):
        if role.is_numeric:
            values = rows.numbers(role.name)
            if distinct(values[latest]) == 1 and distinct(values[before]) > 5:
                lacking.append(repr(name))
    if not lacking:
        return set()
    return {
        f"In the latest period every driver has the same value, or none, of {', '.join(lacking)}. "
        "Drivers are priced on that period, so fill it in or leave its rows out."
    }


def check_own_periods(evidence: Evidence, rows: Rows) -> set[str]:
    """Check that claim counts and amounts are each period's own, and not totals over periods.

    A period's own claims usually fall in the period after a claim. If a column hardly ever does,
    raise InputError if it sometimes rises, as a running total would, and otherwise return a notice.
    """
    layout, said, (earlier, later) = evidence.staged.layout, set(), consecutive_rows(rows)
    for role in (role for role in ("claim_count", "claim_amount") if role in layout):
        name, values = layout.name_of(role), rows.numbers(role)
        change = values[later] - values[earlier]
        after_a_claim = change[(values[earlier] > 0) & ~np.isnan(change)]
        if len(after_a_claim) < _MIN_ROWS or (after_a_claim < 0).mean() > 0.05:
            continue
        if (change > 0).any():
            raise evidence.ambiguity_error(
                name,
                "hardly ever falls from one of a driver's periods to the next, so it is a running "
                f"total. Give each period's own claims, and name them with --column {role}=NAME.",
            )
        said.add(
            f"{name!r} is the same in each of a driver's periods. If it is their total, claims "
            "and the saving are overstated: give each period's own."
        )
    return said


def check_rows_are_drivers(evidence: Evidence, rows: Rows, unit: float, days: float) -> None:
    """Raise InputError if an exposure that was taken as days is really that of groups of drivers.

    As days, it would give each driver several claims a year. `unit` is what it was divided by, and
    `days` is the length of a period.
    """
    known = ~np.isnan(rows.counts)
    claims, years = rows.counts[known].sum(), rows.exposure[known].sum() * days / 365
    if unit > 1 and claims >= _MIN_ROWS and claims > _MOST_CLAIMS_A_YEAR * years:
        raise evidence.ambiguity_error(
            evidence.staged.layout.name_of("exposure"),
            f"would mean {claims / years:.0f} claims a year for each driver if it were days, so "
            "each row must sum the exposure of many drivers, as a rating cell does. Discounts are "
            "planned for drivers, so give a row for each.",
        )


def check_units(rows: Rows) -> set[str]:
    """Return a notice if claims are implausibly large or small beside the earned premiums."""
    earned = rows.numbers("premium") * rows.observed
    known = rows.usable & (earned > 0) & ~np.isnan(rows.amounts)
    if (rows.amounts[known] > 0).sum() < _MIN_ROWS:
        return set()
    ratio = rows.amounts[known].clip(0).sum() / earned[known].sum()
    if _PLAUSIBLE[0] <= ratio <= _PLAUSIBLE[1]:
        return set()
    return {
        f"Claims come to about {float(f'{ratio:.2g}'):,g} times the premiums, and the saving is "
        "only as right as that. Check that both are in the same money, that premiums are for a "
        "whole period, and that no amount is a code such as 9999999."
    }
