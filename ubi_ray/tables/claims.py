"""Match the rows of a separate claims table to drivers, and drop superseded valuations.

A *valuation* is a snapshot of a claim's amount on some date. A table that has them lists the same
claim once for each date.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.tables import dates, ids, numbers
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.staging import Staged, codes

UNMATCHED = "claims with no policy, left out"


def as_sortable_times(labels: pa.Array | pa.ChunkedArray) -> Floats:
    """Return dates, months, quarters or numbers as floats that sort in time order.

    Anything else is NaN. Only the order of the results means anything.
    """
    coded = ids.single(labels).dictionary_encode()
    text = pc.replace_substring_regex(coded.dictionary, r"^(\d{4})[-/ ]?[QqMm]?(\d\d?)$", r"\1\2")
    formats = dates.detect_formats(text, None)
    values = dates.as_years(text, formats) if formats else numbers.parse(text, ".")[0]
    return values.take(coded.indices).to_numpy(zero_copy_only=False)


def latest_valuations(claims: pa.Table, findings: Findings) -> pa.Table:
    """Return the claims without the rows that a later valuation of the same claim replaces.

    A claim is identified by its driver and, if the table has one, its `claim_id` or else its
    `period`. The dropped rows are counted in `findings`.
    """
    if "valuation" not in claims.column_names:
        return claims
    claim = codes(claims["driver_id"]).astype(np.int64)
    for name in [name for name in ("claim_id", "period") if name in claims.column_names][:1]:
        claim = np.unique((claim << 32) + codes(claims[name]), return_inverse=True)[1]
    when = np.nan_to_num(as_sortable_times(claims["valuation"]), nan=-np.inf)
    latest = np.full(len(claim) + 1, -np.inf)
    np.maximum.at(latest, claim, when)
    findings.counts["earlier valuations of claims, left out"] += int((when < latest[claim]).sum())
    return claims.filter(pa.array(when == latest[claim]))


def owners(
    listed: Staged, claims: pa.Table, held: Staged, policies: pa.Table, findings: Findings
) -> Ints:
    """Return each claim's driver, numbered as in `codes(policies["driver_id"])`, or -1 if none.

    `claims` holds rows of the staged table `listed`, and `policies` rows of `held`. An id with no
    exact match is matched loosely (see `ids.loosely`). If that fits more than one driver, a fault
    is recorded in `findings`.
    """
    own = ids.single(policies["driver_id"]).dictionary_encode().dictionary
    firsts = pc.index_in(own, ids.single(policies["driver_id"]))
    # An exact match comes first, so that 007 and 7 can be two drivers.
    exact = pc.index_in(claims["driver_id"], own)
    loose_own, loose = held.matchable(policies).take(firsts), listed.matchable(claims)
    counted = pc.value_counts(loose_own)
    shared = counted.field("values").filter(pc.greater(counted.field("counts"), 1))
    doubtful = pc.and_(exact.is_null(), pc.is_in(loose, shared)).to_numpy()
    rule = "could be either of two drivers. Write it exactly as the policy table does."
    listed.fault(findings, claims, doubtful, "driver_id", rule)
    return pc.fill_null(pc.coalesce(exact, pc.index_in(loose, loose_own)), -1).to_numpy()
