"""Whether each period's figures are its own, all there, and in the premiums' money."""

import numpy as np

from ubi_ray.tables.meaning.evidence import Evidence, consecutive_rows, distinct
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE

_MIN_ROWS = 30  # claimants, or rows
_PLAUSIBLE = 0.05, 5.0  # claims over premiums


def unreported_periods(rows: Rows) -> tuple[int, ...]:
    """Those with next to none of their claims, whose zeros must stand for "not known"."""
    known = rows.usable & (rows.places >= 0)
    if not known.any():
        return ()
    claimants, exposure = (
        np.bincount(rows.places[known], each[known]) for each in (rows.claimed, rows.exposure)
    )
    expected = exposure * claimants.sum() / exposure.sum()
    return tuple(np.flatnonzero((expected >= _MIN_ROWS) & (claimants <= 0.05 * expected)).tolist())


def check_latest_features(evidence: Evidence, rows: Rows) -> set[str]:
    """Drivers are priced on their latest row, which may have been made before it was filled in."""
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
    """Few claimants claim as much again next period, unless the column is a total over periods."""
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


def check_units(rows: Rows) -> set[str]:
    earned = rows.numbers("premium") * rows.exposure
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
