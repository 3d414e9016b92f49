"""One shard's drivers as a matrix for the solver, under the user's constraints."""

import numpy as np

from ubi_ray.cluster.pool import ShardId
from ubi_ray.experiment.assignment import Participants
from ubi_ray.model.dynamics import channel_columns
from ubi_ray.pricing import problem
from ubi_ray.pricing.constraints import Constraints
from ubi_ray.runs.provenance import fingerprint
from ubi_ray.stages.planning.dealing import DriverParts
from ubi_ray.tables import ids
from ubi_ray.tables.drivers import DriverColumns

_CHUNK = 1 << 15

# The drivers table's columns that become rows of the matrix.
MATRIX_ROWS = {
    **{
        name: row
        for row, name in enumerate(
            ("premium", *channel_columns("probability"), *channel_columns("severity"))
        )
    },
    "saturation": problem.SATURATION,
    "habituation": problem.HABITUATION,
    "lapse": problem.LAPSE,
    "lapse_response": problem.LAPSE_RESPONSE,
    "earned_base": problem.EARNED_BASE,
    "earned_slope": problem.EARNED_SLOPE,
}


class DriverShard(Participants):
    """A shard's drivers matrix, with their ids and the table's other columns as `labels`."""

    def __init__(
        self,
        shard_id: ShardId,
        parts: DriverParts,
        constraints: Constraints,
        seed: int,
        fingerprinted: bool,
    ) -> None:
        """Read the shard's drivers, and take their checksum if `fingerprinted`."""
        table, keys, places = parts.read_shard(shard_id)
        # A lone shard can write its drivers in the table's own order, with no sorting afterwards.
        self.written_order = np.argsort(places) if shard_id.shards == 1 else None
        self.number, self.constraints = shard_id.number, constraints
        self.fingerprint = fingerprint(table) if fingerprinted else 0
        self.knows_lapses = "lapse" in table.column_names
        self.knows_earned_shares = "earned_base" in table.column_names
        drivers = np.empty((problem.ROWS, len(table)))
        for start in range(0, len(table), _CHUNK):
            some = DriverColumns(table[start : start + _CHUNK])
            drivers[:, start : start + _CHUNK] = constraints.drivers_matrix(some)
        # The ids, and every other column.
        self.labels = table.select([n for n in table.column_names if n not in MATRIX_ROWS])
        super().__init__(drivers, lambda purpose: ids.draws(keys, seed, purpose))

    def set_constraints(self, constraints: Constraints) -> None:
        """Replace the constraints with a curved problem's, which set the same limits."""
        self.constraints = constraints
