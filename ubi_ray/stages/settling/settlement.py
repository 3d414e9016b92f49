"""Settling a run's first offers: each bucket joins its offers to their driving, and pays them."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import add_up
from ubi_ray.earnback.terms import Driving
from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.input_order import InputOrder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import Payouts, Settled
from ubi_ray.runs.stored import StoredOffers
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages import offers
from ubi_ray.stages.driving import total_driving
from ubi_ray.stages.records import OfferPeriod
from ubi_ray.stages.settling import doubts, payouts
from ubi_ray.tables import claims, ids, outputs, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices, Column, Opened, open_table
from ubi_ray.tables.meaning import split_rows
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import PART, Role
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Staged, codes, numbers, repeats
from ubi_ray.tables.storage import Location

_CLOSE = 1e-9
_REPEATED = (
    "must appear once in the period, unless the rows' exposures are parts of it. Remove the "
    "repeats, or name the period with --column period=NAME."
)


class Totals(NamedTuple):
    """Sums over one bucket's offers. The arrays have an entry for each of `payouts.REASONS`."""

    drivers: Ints
    cents: Floats
    paid: int
    exact: float  # the rewards before rounding
    most: float
    expected: float


class _Bucket(NamedTuple):
    """What settling one bucket found."""

    totals: Totals
    signs: doubts.Signs
    splits: split_rows.Splits
    findings: Findings
    twins: Findings  # on identical rows, which are faults unless the table is in parts of periods
    no_rows: pa.Table  # with the columns of the payouts


def open_plan(source: Source, stored: StoredOffers) -> Opened:
    """Open a run's plan/, with the columns that state its first offers."""
    terms = stored.summary.offer
    roles = [
        *(Role(name, "id", required=True, blanks=False) for name in stored.carried.ids),
        schema.PREMIUM,
        Role("discount_1", required=True, blanks=False, low=0, high=1, rule="is not a discount."),
        Role("reason", "id", required=True),
        Role(offers.EXPECTED_REWARD),
        *(Role(name, required=True) for name in offers.condition_columns(terms)),
    ]
    plan = open_table(source, roles, Choices())
    if terms is None and "target_events" in plan.layout.names:
        raise _damaged(stored)
    return plan


def _damaged(stored: StoredOffers) -> InputError:
    """Return the error for a run whose plan is not the one that its summary describes."""
    return InputError(
        f"{stored.folder}: its plan/ does not agree with its summary.json, so nothing can be paid "
        "from it. Run ubi-ray verify on it to see why."
    )


def settle(
    workspace: Workspace,
    log: RunLog,
    stored: StoredOffers,
    plan: Opened,
    period: OfferPeriod,
    folder: Location,
    order: InputOrder,
) -> Settled:
    """Write payouts/ and payouts.csv in `folder`, and return the bill beside the run's forecast."""
    with log.step("settle", f"Settling the offers for period {period.label}"):
        staged, receipt = stage(workspace, log, _keyed_alike(plan, stored, period), "offers")
        receipt.findings.raise_faults()
        (parts := folder / "payouts").remove()  # a resumed run may have written some
        buckets = workspace.each_bucket(_settle_bucket, stored, staged, period, parts)
        splits = add_up([each.splits for each in buckets])
        twins = [] if splits.twins_are_parts else [each.twins for each in buckets]
        log.accept(Findings.merged([*(each.findings for each in buckets), *twins]))
        totals, signs = add_up([x.totals for x in buckets]), add_up([x.signs for x in buckets])
        forecast, bill = stored.forecast, stored.summary.bill
        claimed = forecast, bill.most_spend if bill else totals.most
        as_summarised = np.allclose(claimed, (totals.expected, totals.most), _CLOSE, _CLOSE)
        if staged.rows_before[-1] != stored.span.drivers or not as_summarised:
            raise _damaged(stored)
        doubts.refuse_if_hardly_anyone(signs, period)
        order.note(workspace, staged)
        order.sort("payouts")
        rows = chain([buckets[0].no_rows], outputs.read_batches(parts))
        outputs.write_csv(rows, folder / "payouts.csv")
    for doubt in (said := doubts.in_words(signs, period, stored)):
        log.notice(doubt)
    log.assume(_basis(period))
    owed, budget = totals.cents.sum() / 100, stored.budget
    # A plan spends its budget to the last cent, so rounding each reward alone must not be over it.
    is_over = min(totals.exact, owed) > budget * (1 + _CLOSE)
    by_reason = zip(payouts.REASONS, totals.drivers.tolist(), totals.cents.tolist(), strict=True)
    return Settled(
        period=period.label,
        offers=signs.offers,
        paid=totals.paid,
        owed=owed,
        by_reason={name: Payouts(count, cents / 100) for name, count, cents in by_reason if count},
        forecast=forecast,
        forecast_range=bill.spend_range if bill else None,
        most_owed=totals.most,
        period_budget=budget,
        over_budget=round(owed - budget, 2) if is_over else 0.0,
        doubts=said,
    )


def _basis(period: OfferPeriod) -> str:
    """Return the sentence on what the rewards were worked out from."""
    if (terms := period.terms) is None:
        return "The run's discounts have no condition, so each is owed for the time on cover."
    footing = "for each 1,000 of distance" if terms.per_distance else "for a whole period on cover"
    rates = f" These are rates already: {', '.join(terms.rates)}." if terms.rates else ""
    return (
        f"A stake is earned in full by a cut of {100 * terms.cut:g}% in harsh events, which are "
        f"the sum of {', '.join(terms.harsh)}, {footing}.{rates}"
    )


def _keyed_alike(plan: Opened, stored: StoredOffers, period: OfferPeriod) -> Opened:
    """Return the plan set to be dealt by its id's parts if the policies are, and else by the id."""
    columns = [column for column in plan.layout.columns if not column.role.name.startswith(PART)]
    if period.policies.staged.layout.prefixed(PART):
        columns += [Column(name, Role(PART + name, "id")) for name in stored.carried.id_columns]
    return plan._replace(layout=replace(plan.layout, columns=tuple(columns)))


def _settle_bucket(
    bucket: int, stored: StoredOffers, staged: Staged, period: OfferPeriod, folder: Location
) -> _Bucket:
    """Write one bucket's part of the payouts, and return its sums and faults."""
    findings, twins, policies = Findings(), Findings(), period.policies
    plan, rows = staged.read(bucket), policies.rows(bucket, features=True)
    staged.fault(findings, plan, repeats(codes(plan["driver_id"])), "driver_id", "is repeated.")
    owners = _owners(policies.staged, rows, staged, plan, findings)
    rows = rows._replace(drivers=np.where(owners >= 0, owners, len(plan) + rows.drivers))
    wrong, alike, splits = split_rows.classify(rows)
    policies.staged.fault(findings, rows.table, wrong, "driver_id", _REPEATED)
    policies.staged.fault(twins, rows.table, alike, "driver_id", _REPEATED)
    findings.counts["rows of drivers who are not in the plan"] += int((owners < 0).sum())
    driving = _driving(rows, owners, len(plan), period)
    signs = doubts.gather(plan, rows, owners, driving, period)
    offered = np.flatnonzero(numbers(plan, "discount_1") > 0)
    plan, driving = plan.take(offered), driving.take(offered)
    paid = payouts.pay(plan, driving, np.isin(offered, owners), period)
    table = payouts.as_table(plan.select(stored.carried.ids), plan, driving, paid, period)
    outputs.write_part(folder, bucket, [table])
    stakes = payouts.stakes(plan)
    has_forecast = offers.EXPECTED_REWARD in plan.column_names
    totals = Totals(
        np.bincount(paid.reasons, minlength=len(payouts.REASONS)),
        np.bincount(paid.reasons, paid.cents, len(payouts.REASONS)).astype(float),
        int(np.count_nonzero(paid.cents)),
        paid.exact.sum(),
        stakes.sum(),
        (numbers(plan, offers.EXPECTED_REWARD) if has_forecast else stakes).sum(),
    )
    return _Bucket(totals, signs, splits, findings, twins, table.schema.empty_table())


def _owners(
    policies: Staged, rows: Rows, staged: Staged, plan: pa.Table, findings: Findings
) -> Ints:
    """Return the index in `plan` of each row's driver, or -1 if they are not in it.

    An id that has lost its leading zeros still matches, unless another row has the id exactly. So
    a new driver 7 is never taken for driver 007 while 007 is there.
    """
    owners = claims.owners(policies, rows.table, staged, plan, findings)
    exact = pc.is_in(rows.table["driver_id"], ids.single(plan["driver_id"])).to_numpy()
    return np.where(~exact & np.isin(owners, owners[exact]), -1, owners)


def _driving(rows: Rows, owners: Ints, count: int, period: OfferPeriod) -> Driving:
    """Return the driving of each of the plan's drivers. With no condition, only exposure counts."""
    if period.terms:
        return total_driving(rows, period.terms, owners, count)
    exposure = np.bincount(owners[owners >= 0], rows.exposure[owners >= 0], count).astype(float)
    return Driving(np.zeros(count), exposure, np.zeros(count))
