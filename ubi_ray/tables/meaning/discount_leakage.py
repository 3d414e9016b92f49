"""Find features that merely record the discounts.

A model that controlled for such a feature would explain the discounts' effect away. In a trial, the
two *arms* are the rows that drew a discount and those that did not.
"""

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.tables.meaning.evidence import Evidence, consecutive_rows, distinct, signs
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import codes

_MIN_ROWS = 30  # the fewest rows, in all or in each arm, on which a feature is judged
_MOST_LABELS = 12  # a feature with more labels than this is not taken to name the arms


def recording_features(evidence: Evidence, rows: Rows) -> dict[str, str]:
    """Return the features that record the discounts, by name in the file, each with the reason."""
    discounts, premium = rows.numbers("discount", 0.0), rows.numbers("premium")
    if (discounts > 0).sum() < _MIN_ROWS:
        return {}
    everyone, in_trial = np.arange(len(discounts)), np.zeros(len(discounts), bool)
    if "trial" in evidence.staged.layout:
        in_trial = codes(rows.table["trial"]) >= 0
    drew = in_trial & (discounts > 0)
    ever_drew = np.isin(rows.drivers, rows.drivers[drew])
    # A discount is recorded in its own row, or in the next, where it acts.
    pairs, found = ((everyone, everyone), consecutive_rows(rows)), {}
    for name, role in evidence.staged.layout.prefixed(FEATURE):
        if role.is_numeric:
            values = rows.numbers(role.name)
            levels = signs(values)
            if any(_is_in_money(values[at], premium[at], discounts[own]) for own, at in pairs):
                found[name] = "is the discount in money"
                continue
        else:
            levels = codes(rows.table[role.name]) + 1
        arms = [(levels[at][in_trial[own]], drew[own][in_trial[own]]) for own, at in pairs]
        if any(_names_arms(*each) for each in (*arms, (levels[in_trial], ever_drew[in_trial]))):
            found[name] = "records who drew a discount in the trial"
    return found


def _is_in_money(values: Floats, premium: Floats, discounts: Floats) -> bool:
    """Return whether `values / premium` is almost exactly linear in the discount.

    That holds for a reward in money, and for a premium net of the discount. A bonus class may set
    the discount too, but it does not scale with the premium, so it is not caught.
    """
    known = (premium > 0) & ~np.isnan(values)
    shares, discounts = values[known] / premium[known], discounts[known]
    if known.sum() < _MIN_ROWS or not (np.ptp(shares) and np.ptp(discounts)):
        return False
    return abs(np.corrcoef(shares, discounts)[0, 1]) >= 0.999 and distinct(premium[known]) > 1


def _names_arms(levels: Ints, drew: Bools) -> bool:
    """Return whether nearly all the rows at each level of a feature are in the same arm.

    Nothing that was known before a random draw can do that. `levels` codes the feature's value in
    each row, and `drew` marks the rows that drew a discount.
    """
    smaller = min(drew.sum(), (~drew).sum())
    if smaller < _MIN_ROWS or levels.max() > _MOST_LABELS:
        return False
    treated = np.bincount(levels, drew)
    return bool(np.minimum(treated, np.bincount(levels) - treated).sum() <= 0.02 * smaller)
