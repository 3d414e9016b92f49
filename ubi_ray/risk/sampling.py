"""Case-control sampling of the rows from which the claim rate is learnt.

Claims are rare, so most rows without one add little information. Whether a row is kept depends only
on whether it has a claim, which lets `losses.Cloglog` correct for the sampling exactly.
"""

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.risk.workers import total

# Rows without a claim to keep for each claimant. Where effects are weak, k controls for each case
# hold k / (k + 1) of the information in unlimited controls, so 4 keep four fifths.
_OTHERS_PER_CLAIMANT = 4
# Rows without a claim are not thinned below this many, memory allowing. It is a judgement: so few
# are quick to fit, and thinning them would lose information for little gain.
_LEAST_OTHERS = 50_000
# The most rows times terms: this many, or in a large table this many for each of its rows. They are
# judgements, which hold the linear model's float32 design matrix to 400 MB, or 100 bytes a row.
_MOST_CELLS, _CELLS_A_ROW = 1e8, 25


def sample(claimed: Bools, terms: int, draws: Floats) -> tuple[Ints, float]:
    """Return the indices of this worker's sampled rows, and the thinning for `losses.Cloglog`.

    The thinning is the probability of keeping a row without a claim, over that of keeping one with
    a claim. `terms` is the number of the linear model's terms: the more there are, the fewer rows
    fit in memory. `draws` has a uniform number for each row.
    """
    claimants, others = total([claimed.sum(), (~claimed).sum()])
    cells = max(_MOST_CELLS, _CELLS_A_ROW * (claimants + others))
    room, wanted = cells / max(terms, 100), max(_OTHERS_PER_CLAIMANT * claimants, _LEAST_OTHERS)
    # Claimants are left out only once they would fill more than half of the room.
    kept = min(claimants, max(room / 2, room - others))
    of_claimants, of_others = kept / claimants, min(others, wanted, room - kept) / others
    chosen = draws < np.where(claimed, of_claimants, of_others)
    return np.flatnonzero(chosen), float(of_others / of_claimants)
