"""Match the rows of a separate claims table to drivers, and drop superseded valuations.

A *valuation* is a snapshot of a claim's amount on some date. A table that has them lists the same
claim once for each date.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.tables import dates, ids, numbers, period_labels, staging
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.staging import Staged, codes

UNMATCHED = "claims with no policy, left out"
_TELL_CLAIMS_APART = ("claim_id", "period", "loss_date")  # the first that a table has is used


def as_sortable_times(labels: pa.Array | pa.ChunkedArray) -> Floats:
    """Return dates, months, quarters or numbers as floats that sort in time order.

    Anything else is NaN. Only the order of the results means anything.
    """
    coded = ids.single(labels).dictionary_encode()
    distinct = coded.dictionary.to_pylist()
    text = pa.array(
        [str(period_labels.first_day(label) or label) for label in distinct], pa.string()
    )
    formats = dates.detect_formats(text, None)
    values = dates.as_years(text, formats) if formats else numbers.parse(text, ".")[0]
    return values.take(coded.indices).to_numpy(zero_copy_only=False)


def on_record(listed: Staged, claims: pa.Table, as_of: int | None, findings: Findings) -> pa.Table:
    """Return the claims as they stood on day `as_of`, if it is given, each at its latest valuation.

    `claims` holds rows of the staged table `listed`. A report before its loss is a fault.
    """
    loss, report = (staging.numbers(claims, role) for role in ("loss_date", "report_date"))
    rule = f"must not be before the claim's {listed.layout.name_of('loss_date')!r}."
    listed.fault(findings, claims, report < loss, "report_date", rule)
    if as_of is not None:
        later = np.fmax(loss, report) > as_of
        findings.counts["claims that came after --as-of, left out"] += int(later.sum())
        claims = claims.filter(pa.array(~later))
    return _latest_valuations(listed, claims, findings)


def _latest_valuations(listed: Staged, claims: pa.Table, findings: Findings) -> pa.Table:
    """Return the claims without the rows that a later valuation of the same claim replaces.

    A claim is identified by its driver and, if the table has one, its `claim_id` or else its
    `period` or `loss_date`. The dropped rows are counted in `findings`, and a valuation that cannot
    be put in order is a fault.
    """
    if "valuation" not in claims.column_names:
        return claims
    claim = codes(claims["driver_id"]).astype(np.int64)
    for name in [name for name in _TELL_CLAIMS_APART if name in claims.column_names][:1]:
        claim = np.unique((claim << 32) + codes(claims[name]), return_inverse=True)[1]
    when = as_sortable_times(claims["valuation"])
    rule = "must be a date, a month, a quarter or a number, so that the latest can be found."
    unread = np.isnan(when) & claims["valuation"].is_valid().to_numpy()
    listed.fault(findings, claims, unread, "valuation", rule)
    when = np.nan_to_num(when, nan=-np.inf)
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
