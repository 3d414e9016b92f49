"""Which rows to learn the claim rate from. Claims are rare, so most of the others add little."""

import numpy as np

from ubi_ray.compute.arrays import Bools, Ints
from ubi_ray.risk.workers import total

_OTHERS_PER_CLAIMANT = (
    4  # for each claimant, which keeps at least four fifths of what the rows can tell
)
_LEAST_OTHERS = 50_000
_MOST_CELLS = 1e8  # rows times terms, for each worker


def sample(claimed: Bools, terms: int, rng: np.random.Generator) -> tuple[Ints, float]:
    """The rows, and the chance that one without a claim was kept over that of one with."""
    claimants, others, cells = total([claimed.sum(), (~claimed).sum(), _MOST_CELLS])
    room, wanted = cells / max(terms, 100), max(_OTHERS_PER_CLAIMANT * claimants, _LEAST_OTHERS)
    # Claimants are left out only once they would fill more than half of the room.
    kept = min(claimants, max(room / 2, room - others))
    of_claimants, of_others = kept / claimants, min(others, wanted, room - kept) / others
    chosen = rng.random(len(claimed)) < np.where(claimed, of_claimants, of_others)
    return np.flatnonzero(chosen), float(of_others / of_claimants)
