"""How long claims take to be reported, and so what share of a period's claims is on record.

Estimand: F(d), the chance that a claim is reported within d days of its loss.

Method: a claim is on record only if its delay is no longer than the time since its loss, so the
delays are right-truncated. The chain ladder on daily counts allows for that. It is the same as
Lynden-Bell's estimator, which works back from the longest delay:

    F(d - 1) = F(d) * (1 - n(d) / N(d))

Here n(d) claims had a delay of just d days, and N(d) had at most that delay and a loss at least d
days ago.

Assumptions: delays do not depend on the date of the loss or on the driver, and none is longer than
the longest on record.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats

_LONGEST = 3653  # days. A delay of over ten years counts as one of ten.
LEAST_CLAIMS = 10  # with both dates, from which a pattern is estimated
# Only the oldest losses can show the longest delays. N(d) is held to at least this, so that one
# late claim among a handful cannot halve every share. It is a judgement.
_LEAST_AT_RISK = 30


class DelayCounts(NamedTuple):
    """Claims counted by a number of days, from 0. The counts of several shards add up."""

    by_delay: Floats  # the days from loss to report
    by_age: Floats  # the days from loss to the extract's last day

    @classmethod
    def of(cls, loss: Floats, report: Floats, as_of: int) -> "DelayCounts":
        """Return the counts for claims with these day numbers, of those reported by `as_of`."""
        known = (loss <= report) & (report <= as_of)
        spans = (report - loss)[known], (as_of - loss)[known]
        days = (span.clip(max=_LONGEST).astype(np.intp) for span in spans)
        return cls(*(np.bincount(each, minlength=_LONGEST + 1).astype(float) for each in days))


@dataclass(frozen=True)
class ReportingPattern:
    """The share of claims that is reported within each number of days, as seen on day `as_of`."""

    as_of: int
    claims: int  # on which it rests
    shares: tuple[float, ...]  # F(0), F(1) and so on, up to the first that is 1

    @classmethod
    def of(cls, counts: DelayCounts, as_of: int) -> "ReportingPattern | None":
        """Return the chain ladder's pattern, or None if there are too few claims."""
        if (claims := int(counts.by_delay.sum())) < LEAST_CLAIMS:
            return None
        as_quick, too_recent = np.cumsum(counts.by_delay), np.cumsum(counts.by_age) - counts.by_age
        at_risk = np.maximum(as_quick - too_recent, np.minimum(as_quick, _LEAST_AT_RISK))
        longest = np.flatnonzero(counts.by_delay)[-1]
        earlier = 1 - (counts.by_delay / at_risk.clip(1))[1 : longest + 1]
        return cls(as_of, claims, (*np.cumprod(earlier[::-1])[::-1].tolist(), 1.0))

    def share_reported(self, first: Floats, last: Floats) -> Floats:
        """Return the share on record of the claims from each span of days, both ends included.

        Losses are taken to fall evenly over a span. One that begins after `as_of` gives 0, and
        of any other only the days up to `as_of` count.
        """
        missing = np.cumsum([0.0, *(1 - np.array(self.shares))])
        youngest, oldest = (self.as_of - last).clip(0), self.as_of - first
        ends = (each.clip(0, len(self.shares)).astype(np.intp) for each in (youngest, oldest + 1))
        low, high = (missing[each] for each in ends)
        days = oldest - youngest + 1
        return np.where(days > 0, 1 - (high - low) / days.clip(1), 0.0).clip(0, 1)

    def days_to_reach(self, share: float) -> int:
        """Return the number of days within which at least this share of claims is reported."""
        return int(np.searchsorted(self.shares, share))
