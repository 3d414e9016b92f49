"""Columns that hold part of the outcome, or nothing but the exposure, and so predict nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.tables import hints
from ubi_ray.tables.meaning.evidence import Evidence, Ruling, are_whole, consecutive_rows, signs
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE

GIVES_AWAY = "gives away who claimed"
_LEAST_CLAIMANTS, _PURE = 10, 0.98
_RANKED_ROWS = 2000  # to see that one column follows another


class Verdicts(NamedTuple):
    """By a feature's name in the file."""

    unfit: dict[str, str]  # why it is left out
    doubtful: dict[str, str]  # what to say if it stays


def _in_pure_levels(rows: Floats, claimants: Floats) -> float:
    """The claimants in levels that hold next to nobody else. Both counts are by level."""
    return claimants[(claimants >= _LEAST_CLAIMANTS) & (claimants >= _PURE * rows)].sum()


def _holds_most_claimants(rows: Floats, claimants: Floats) -> bool:
    pure = _in_pure_levels(rows, claimants)
    return bool(0 < claimants.sum() < 0.7 * rows.sum() and pure >= 0.5 * claimants.sum())


def _are_too_many(certain: float, claimants: float, rows: float) -> bool:
    """Whether so many sure claimants must be known from their claims, as risk is never sure."""
    return bool(claimants < 0.4 * rows and certain >= max(2 * _LEAST_CLAIMANTS, 0.02 * claimants))


def gives_claims_away(rows: Floats, claimants: Floats) -> bool:
    """Whether some levels mark claimants: all of them, or those of one kind of claim."""
    pure = _in_pure_levels(rows, claimants)
    return _holds_most_claimants(rows, claimants) or _are_too_many(
        pure, claimants.sum(), rows.sum()
    )


def _marks_claimants(levels: Ints, claimed: Bools) -> bool:
    counts = np.array([np.bincount(levels), np.bincount(levels, claimed)], float)
    return _holds_most_claimants(*counts)


def find_observed_score(evidence: Evidence, rows: Rows) -> Ruling | None:
    """A score is known for everyone. One that only claimants have is what they claimed."""
    layout, usable = evidence.staged.layout, rows.usable
    for role in ("severity", "probability"):
        if role in layout and role not in evidence.settled:
            name, levels = layout.name_of(role), signs(rows.numbers(role))
            if _marks_claimants(levels[usable], rows.claimed[usable] > 0):
                why = f"{name!r} is filled only for claimants, so it is an outcome and no score."
                return Ruling(role, "", why)
    return None


def judge_features(evidence: Evidence, rows: Rows, unjoined: Rows) -> Verdicts:
    """Of the numeric features."""
    (earlier, later), usable, found = consecutive_rows(rows), rows.usable, Verdicts({}, {})
    claimed, exposure, fit = rows.claimed > 0, unjoined.exposure[:_RANKED_ROWS], {}
    for name, role in evidence.staged.layout.prefixed(FEATURE):
        if not role.is_numeric:
            continue
        values = rows.numbers(role.name)
        known = usable & ~np.isnan(values)
        spared = _is_never_zero_for_claimants(values[known], rows.exposure[known], claimed[known])
        if _moves_with_claims(values[later] - values[earlier], claimed[later]):
            why = "moves exactly when the driver claims, like a running total"
        elif spared and _is_like_a_total(name, values, rows, known & claimed):
            why = "is never below the period's claims, like a total that counts them"
        elif _ends_in_claimants(values[usable], claimed[usable]):
            why = GIVES_AWAY
        elif _restates(unjoined.numbers(role.name)[:_RANKED_ROWS], exposure):
            why = "only restates the exposure"
        else:
            fit[name] = values[usable]
            if spared:  # but drivers with no miles or no cover cannot claim either
                found.doubtful[name] = (
                    f"Nobody claims where {name!r} is 0. If it counts the period's own claims, "
                    f"the saving is overstated: give --ignore {name!r}."
                )
            continue
        found.unfit[name] = why
    premium = {}
    if "premium" in evidence.staged.layout:
        premium[evidence.staged.layout.name_of("premium")] = rows.numbers("premium")[usable]
    for name, before in _updated_for_claims(fit | premium, claimed[usable]):
        if name in fit:
            found.unfit[name] = f"differs from {before!r} by who claimed"
    return found


def _ends_in_claimants(values: Floats, claimed: Bools) -> bool:
    """Whether all beyond some value claimed, and few just short of it. Risk rises smoothly."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    for rows in (order, order[::-1]):
        ordered, so_far = values[rows], np.cumsum(claimed[rows])
        sizes = 1 + np.flatnonzero(ordered[1:] != ordered[:-1])  # of the ends that can be cut off
        if size := sizes[so_far[sizes - 1] >= _PURE * sizes].max(initial=0):
            steep = claimed[rows[size : 2 * size]].mean() < 0.6
            if steep and _are_too_many(so_far[size - 1], so_far[-1], len(rows)):
                return True
    return False


def _updated_for_claims(columns: dict[str, Floats], claimed: Bools) -> Iterator[tuple[str, str]]:
    """Each column that is its closest relative brought up to date, and that relative.

    Bonus-malus at the period's end is one, and the next premium. Neither marks a claimant alone.
    """
    names = [name for name, values in columns.items() if not np.isnan(values).all()]
    if len(names) < 2 or claimed.sum() < _LEAST_CLAIMANTS:
        return
    centred = np.nan_to_num([columns[name] - np.nanmean(columns[name]) for name in names])
    centred /= np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-300)
    likeness, leaning = centred @ centred.T - np.eye(len(names)), np.abs(centred @ claimed)
    for pair in sorted({tuple(sorted(pair)) for pair in enumerate(likeness.argmax(axis=1))}):
        if likeness[pair] < 0.7:
            continue
        earlier, later = (names[k] for k in sorted(pair, key=lambda k: leaning[k]))
        with np.errstate(all="ignore"):
            changes = columns[later] - columns[earlier], columns[later] / columns[earlier]
        if any(_ends_in_claimants(change, claimed) for change in changes):
            yield later, earlier


def _moves_with_claims(change: Floats, claimed: Bools) -> bool:
    """Prior claims move a period after the claim. A running total moves in the same one."""
    for moved in (change > 0, change < 0):
        both = (moved & claimed).sum()
        if both >= max(_LEAST_CLAIMANTS, 0.9 * moved.sum(), 0.5 * claimed.sum()):
            return bool(claimed.mean() < 0.7)
    return False


def _is_never_zero_for_claimants(values: Floats, exposure: Floats, claimed: Bools) -> bool:
    """Whether many drivers are at zero and none of them claimed, as with a total to date."""
    if not claimed.any() or values.min() != 0:
        return False
    expected = claimed.sum() * exposure[values == 0].sum() / exposure.sum()
    enough = expected >= max(_LEAST_CLAIMANTS, 0.05 * claimed.sum())
    return bool(enough and (values[claimed] == 0).sum() <= 0.03 * expected)


def _is_like_a_total(name: str, values: Floats, rows: Rows, claimants: Bools) -> bool:
    """A total often equals a first claim."""
    own, known = values[claimants], values[~np.isnan(values)]
    counts = are_whole(known) and known.max() > 1 and own == rows.counts[claimants]
    sums = np.isclose(own, rows.amounts[claimants], rtol=1e-3)
    return hints.suggests(name, "claims") or bool(np.mean(counts | sums) >= 0.1)


def _restates(values: Floats, exposure: Floats) -> bool:
    """Whether a column puts rows in the order of their exposures, or its reverse."""
    known = ~np.isnan(values + exposure)
    if known.sum() < max(30, 0.9 * len(known)):
        return False
    ranks = []
    for each in (values[known], exposure[known]):
        _, level, sizes = np.unique(each, return_inverse=True, return_counts=True)
        if len(sizes) < 2:
            return False
        ranks.append((np.cumsum(sizes) - sizes / 2)[level])
    return bool(abs(np.corrcoef(ranks[0], ranks[1])[0, 1]) >= 0.995)
