"""Claims in a table of their own: whose each one is, and which rows count."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.tables import dates, ids, numbers
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.staging import Staged, codes

UNMATCHED = "claims with no policy, left out"


def as_sortable_times(labels: pa.Array | pa.ChunkedArray) -> Floats:
    """Dates or numbers as numbers in the same order, and NaN for anything else."""
    coded = ids.single(labels).dictionary_encode()
    text = pc.replace_substring_regex(coded.dictionary, r"^(\d{4})[-/ ]?[QqMm]?(\d\d?)$", r"\1\2")
    formats = dates.detect_formats(text, None)
    values = dates.as_years(text, formats) if formats else numbers.parse(text, ".")[0]
    return values.take(coded.indices).to_numpy(zero_copy_only=False)


def latest_valuations(claims: pa.Table, findings: Findings) -> pa.Table:
    """Without the rows that a later valuation of the same claim replaces."""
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
    """Each claim's driver, as `codes` numbers the policies' ids, or -1."""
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
