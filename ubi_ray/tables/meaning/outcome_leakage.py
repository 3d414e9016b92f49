"""Find columns that leak the outcome, or that only restate the exposure, and so must not be used.

A *claimant* is a row with a claim. A feature's *levels* are its labels or, for a number, its signs.
A level is *pure* if almost every row in it is a claimant, which real risk never brings about.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.tables import hints
from ubi_ray.tables.meaning.evidence import Evidence, Ruling, are_whole, consecutive_rows, signs
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE

GIVES_AWAY = "gives away who claimed"
_LEAST_CLAIMANTS = 10  # a pattern in fewer claimants than this is put down to chance
_PURE = 0.98  # the share of claimants from which a group of rows counts as pure
_RANKED_ROWS = 2000  # rows on which a feature's ranks are compared with the exposure's


class Verdicts(NamedTuple):
    """The features that are unfit for a model or merely suspect, by their names in the file."""

    unfit: dict[str, str]  # the reason to leave each one out
    doubtful: dict[str, str]  # the notice to give if it is used


def _in_pure_levels(rows: Floats, claimants: Floats) -> float:
    """Return how many claimants are in pure levels, given the rows and claimants at each level."""
    return claimants[(claimants >= _LEAST_CLAIMANTS) & (claimants >= _PURE * rows)].sum()


def _holds_most_claimants(rows: Floats, claimants: Floats) -> bool:
    """Return whether pure levels hold at least half of the claimants, given the counts by level.

    The answer is no if 70% or more of all rows are claimants.
    """
    pure = _in_pure_levels(rows, claimants)
    return bool(0 < claimants.sum() < 0.7 * rows.sum() and pure >= 0.5 * claimants.sum())


def _are_too_many(certain: float, claimants: float, rows: float) -> bool:
    """Return whether `certain` claimants in pure groups are too many to be explained by risk.

    `claimants` and `rows` are the totals. The answer is no if 40% or more of all rows are
    claimants.
    """
    return bool(claimants < 0.4 * rows and certain >= max(2 * _LEAST_CLAIMANTS, 0.02 * claimants))


def gives_claims_away(rows: Floats, claimants: Floats) -> bool:
    """Return whether some levels of a feature mark claimants: most of them, or one kind.

    `rows` and `claimants` hold the counts at each level.
    """
    pure = _in_pure_levels(rows, claimants)
    return _holds_most_claimants(rows, claimants) or _are_too_many(
        pure, claimants.sum(), rows.sum()
    )


def _marks_claimants(levels: Ints, claimed: Bools) -> bool:
    """Return whether pure levels hold most claimants, given each row's level and outcome."""
    counts = np.array([np.bincount(levels), np.bincount(levels, claimed)], float)
    return _holds_most_claimants(*counts)


def find_observed_score(evidence: Evidence, rows: Rows) -> Ruling | None:
    """Return a ruling that takes `severity` or `probability` from a column that is no score.

    A score exists for every driver. A column that is filled only for claimants holds what they
    claimed. Return None if neither column is like that.
    """
    layout, usable = evidence.staged.layout, rows.usable
    for role in ("severity", "probability"):
        if role in layout and role not in evidence.settled:
            name, levels = layout.name_of(role), signs(rows.numbers(role))
            if _marks_claimants(levels[usable], rows.claimed[usable] > 0):
                why = f"{name!r} is filled only for claimants, so it is an outcome and no score."
                return Ruling(role, "", why)
    return None


def judge_features(evidence: Evidence, rows: Rows, unjoined: Rows) -> Verdicts:
    """Return the numeric features that leak the claims or restate the exposure, or that may leak.

    `rows` has one row for each driver and period. `unjoined` is the same sample before split
    periods were merged, so each of its rows still has its own exposure.
    """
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
    """Return whether nearly all rows beyond some value claimed, but far fewer just short of it.

    Both ends of the range are tried. Real risk rises smoothly, so such a step is a leak.
    """
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    for rows in (order, order[::-1]):
        ordered, so_far = values[rows], np.cumsum(claimed[rows])
        sizes = 1 + np.flatnonzero(ordered[1:] != ordered[:-1])  # tail lengths that split no tie
        if size := sizes[so_far[sizes - 1] >= _PURE * sizes].max(initial=0):
            steep = claimed[rows[size : 2 * size]].mean() < 0.6
            if steep and _are_too_many(so_far[size - 1], so_far[-1], len(rows)):
                return True
    return False


def _updated_for_claims(columns: dict[str, Floats], claimed: Bools) -> Iterator[tuple[str, str]]:
    """Yield the names (later, earlier) where one column is another updated for the period's claims.

    Examples are bonus-malus at the period's end, and the next premium. Neither column marks
    claimants alone, but their difference or ratio does. Each column is compared only with the one
    that it is most correlated with, and the one of the two that is more correlated with claims is
    the later.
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
    """Return whether a feature moves one way almost only when the driver claims, and often then.

    `change` is its change since the previous period. A running total moves in the period of the
    claim, whereas a count of prior claims, which is a fair feature, moves one period later.
    """
    for moved in (change > 0, change < 0):
        both = (moved & claimed).sum()
        if both >= max(_LEAST_CLAIMANTS, 0.9 * moved.sum(), 0.5 * claimed.sum()):
            return bool(claimed.mean() < 0.7)
    return False


def _is_never_zero_for_claimants(values: Floats, exposure: Floats, claimed: Bools) -> bool:
    """Return whether almost no row at zero claimed, though their exposure implies many claims.

    A total of claims to date behaves in this way. The feature's lowest value must be zero.
    """
    if not claimed.any() or values.min() != 0:
        return False
    expected = claimed.sum() * exposure[values == 0].sum() / exposure.sum()
    enough = expected >= max(_LEAST_CLAIMANTS, 0.05 * claimed.sum())
    return bool(enough and (values[claimed] == 0).sum() <= 0.03 * expected)


def _is_like_a_total(name: str, values: Floats, rows: Rows, claimants: Bools) -> bool:
    """Return whether a feature looks like a total that includes the period's own claims.

    It does if its name suggests claims, or if it equals the period's claim count or amount for at
    least a tenth of the `claimants`, as a total does after a driver's first claim.
    """
    own, known = values[claimants], values[~np.isnan(values)]
    counts = are_whole(known) and known.max() > 1 and own == rows.counts[claimants]
    sums = np.isclose(own, rows.amounts[claimants], rtol=1e-3)
    return hints.suggests(name, "claims") or bool(np.mean(counts | sums) >= 0.1)


def _restates(values: Floats, exposure: Floats) -> bool:
    """Return whether a feature's rank correlation with the exposure is almost exactly 1 or -1."""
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
