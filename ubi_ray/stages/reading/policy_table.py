"""Reading policies: the checks that span rows, and the sums that decide the rest."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Packed, add_up
from ubi_ray.errors import InputError
from ubi_ray.risk.event_counts import Moments, has_uneven_exposure
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import AsRead, ReadingDetail
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.reading.opening import Inputs
from ubi_ray.stages.reading.role_detection import stage_policies
from ubi_ray.stages.records import PolicyTable, Tally
from ubi_ray.tables import cells, cover, hints, ids, limits, rating, schema
from ubi_ray.tables.claims import UNMATCHED
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import KEPT_FOR_AUDIT, Layout
from ubi_ray.tables.meaning import outcome_leakage, soundness, split_rows
from ubi_ray.tables.meaning.evidence import signs
from ubi_ray.tables.policies import LONG_EXPOSURE, Policies, Rows
from ubi_ray.tables.staging import KEY, ORDINAL, PIECE, Staged

_LEAST_LABEL_ROWS, _MOST_LABELS = 10, 255
# The most rows, and cells, of the sample that shows which features follow exposure.
_SAMPLE_ROWS, _SAMPLE_CELLS = 50_000, 4_000_000


class _Levels(NamedTuple):
    """Usable rows, and claimants among them, at each of a feature's levels."""

    rows: Counter[str]
    claimants: Counter[str]


class _Sample(NamedTuple):
    """One bucket's part of a bounded sample of rows."""

    origins: Ints  # (2, rows): each row's index in its piece, and then that piece's
    values: Packed  # (1 + numeric features, rows): the exposure, and then the features


class _BucketCheck(NamedTuple):
    """What checking one bucket's rows found."""

    tally: Tally
    splits: split_rows.Splits
    levels: dict[str, _Levels]
    findings: Findings
    twins: Findings  # on identical rows, which are faults unless the table is in parts of periods
    by_period: Floats  # (2, periods): the claimants and exposure of usable rows
    sample: _Sample
    uneven: bool  # whether any row covers more or less than one whole period


def read_policies(workspace: Workspace, log: RunLog, inputs: Inputs, priced: bool) -> PolicyTable:
    """Stage and check the policies. If they are to be `priced`, the latest rows must be whole."""
    with log.step("read", f"Reading {inputs.name}"):
        inputs, policies, findings, (unfit, doubtful) = stage_policies(
            workspace, log, inputs, priced
        )
        layout = policies.staged.layout
        needed = inputs.needed_for_pricing(layout) if priced else None
        checks = workspace.each_bucket(_check_bucket, policies, needed)
        if late := soundness.barely_reported_periods(*np.sum([x.by_period for x in checks], 0)):
            policies = replace(policies, unreported=(*policies.unreported, *late))
            checks = workspace.each_bucket(_check_bucket, policies, needed)
            findings.notices.add(
                f"Under a third of the usual claims are on record in "
                f"{', '.join(policies.labels[place] for place in late)}, so they are taken as not "
                "known."
            )
        tally, splits = add_up([x.tally for x in checks]), add_up([x.splits for x in checks])
        twins = [] if splits.twins_are_parts else [each.twins for each in checks]
        findings = Findings.merged([findings, *(each.findings for each in checks), *twins])
        findings.raise_faults()
    if priced and not tally.latest:
        raise InputError(
            f"{inputs.name}: no policy of the latest period is in force, so there is nobody to "
            "price. Check --as-of, and the columns that say which policies have ended."
        )
    features, left_out, leaking = {}, dict(layout.left_out), dict(unfit)
    for name, role in layout.prefixed(schema.FEATURE):
        labels, why = _labels(inputs, name, role, add_up([x.levels[role.name] for x in checks]))
        if why == outcome_leakage.GIVES_AWAY:
            leaking[name] = why
        why = why or unfit.get(name)
        if name in layout.left_out:  # it was read only for a rate card
            continue
        if why and (inputs.kinds is None or role.lenient):
            left_out[name] = why
            findings.notices.add(f"{name!r} {why}, so it is left out of the models.")
            continue
        features[role.name.removeprefix(schema.FEATURE)] = labels
        if name in unfit:
            findings.notices.add(f"The model uses {name!r}, which {unfit[name]}. Train another.")
        elif name in doubtful:
            findings.notices.add(doubtful[name])
    rated = rating.staged_roles(inputs.name, layout, inputs.policies.choices, leaking)
    findings.notices |= _notices(policies, tally, findings)
    if priced:
        findings.counts["policies that have ended, not priced"] = tally.ended
        findings.notices |= _notices_on_who_is_priced(policies, tally, features)
    if inputs.kinds is None and not inputs.has_own_scores and inputs.lack_of_claims:
        findings.notices.add(inputs.lack_of_claims)
    log.accept(findings)
    if tally.immature:
        log.assume(
            "Claims that are not yet reported are allowed for, by the share of each period's "
            "claims that is on record. They are taken to cost as much as those that are in."
        )
    detail = ReadingDetail(
        left_out=left_out,
        claim_roles=policies.claims.layout.roles if policies.claims else {},
        drivers=tally.drivers,
        periods=policies.labels if policies.calendar else [],
        priced=tally.latest,
    )
    spelt = [layout.name_of(schema.FEATURE + name) for name in features]
    moments, by_distance = _moments([each.sample for each in checks], policies)
    policies = replace(
        policies,
        in_parts=splits.parts + splits.twins > 0,
        moments=moments,
        by_distance=by_distance,
        uneven=any(each.uneven for each in checks),
    )
    as_read = AsRead(layout.roles, spelt, detail)
    return PolicyTable(policies, tally, features, inputs.has_own_scores, as_read, rated)


def _labels(
    inputs: Inputs, name: str, role: schema.Role, levels: _Levels
) -> tuple[tuple[str, ...] | None, str | None]:
    """Return a category's labels that are common enough to use, and any reason to drop it."""
    rows, labels = levels.rows, None
    if len(rows) > limits.CATEGORIES and not role.lenient:
        too_many, named = (
            f"has more than {limits.CATEGORIES:,} different labels",
            inputs.options.features,
        )
        if schema.key(name) in map(schema.key, (*named.features, *named.category)):
            raise InputError(
                f"{inputs.name}, column {name!r}: {too_many}, so it is no category. Leave it out "
                f"with --ignore {name!r}."
            )
        return (), f"{too_many}, as a key does"
    if role.kind == "category":
        common = [label for label in rows if label and rows[label] >= _LEAST_LABEL_ROWS]
        labels = tuple(sorted(sorted(common, key=lambda n: (-rows[n], n))[:_MOST_LABELS]))
    counts = np.array([[each[level] for level in rows] for each in levels], float)
    if outcome_leakage.gives_claims_away(*counts):
        return labels, outcome_leakage.GIVES_AWAY
    if not (any(rows) if labels is None else labels):
        return labels, "is blank, or has only rare labels"
    return labels, None


def _notices(policies: Policies, tally: Tally, findings: Findings) -> set[str]:
    """Return the notices on audited columns, very long exposures and unmatched claims."""
    layout, said = policies.staged.layout, set()
    for name in layout.names_under(schema.AUDIT):
        if layout.left_out.get(name) == KEPT_FOR_AUDIT:
            said.add(
                f"{name!r} is left out of the models and kept for audit. "
                "To use it, list it in --features."
            )
    if tally.long:
        said.add(
            f"{layout.name_of('exposure')!r} is above {LONG_EXPOSURE} periods in {tally.long:,} "
            "rows. They are taken as many years on cover, as for a fleet, and not trained on."
        )
    lost = findings.counts[UNMATCHED]
    if policies.claims and lost > 0.1 * (listed := policies.claims.rows_before[-1]):
        said.add(f"{lost:,} of the {listed:,} claims match no policy. Check their ids and periods.")
    return said


def _notices_on_who_is_priced(
    policies: Policies, tally: Tally, features: Collection[str]
) -> set[str]:
    """Return the notices on policies that may be priced though ended, or passed over in force."""
    layout, said = policies.staged.layout, set()
    if tally.overlooked:
        said.add(
            f"{tally.overlooked:,} policies are in force on --as-of but have no row in the latest "
            "period, so they are not priced. To price them, cut the terms with --period."
        )
    if not any(role in layout for role in ("in_force", "end_date", "cancel_date")):
        said.update(
            f"{name!r} is a feature, and every driver of the latest period is priced. If it says "
            f"which policies have ended, give --column end_date={name} for a date, or else an "
            "'in_force' column of yes and no."
            for name in features
            if hints.suggests(name, "end")
        )
    return said


def _overlooked(policies: Policies, rows: Rows, last_seen: Ints) -> int:
    """Return the number of drivers whose last row is in force on `--as-of`, but is not priced."""
    if (as_of := policies.cover.as_of) is None:
        return 0
    is_last = (rows.places == last_seen[rows.drivers]) & (rows.places < policies.periods - 1)
    running = cover.spans(rows.table, policies.calendar, rows.places).last >= as_of
    return int((is_last & running & cover.in_force(rows.table, policies.cover)).sum())


def _check_bucket(bucket: int, policies: Policies, needed: tuple[str, ...] | None) -> _BucketCheck:
    """Check and count one bucket's rows. The `needed` roles must be filled in the latest period."""
    findings, staged = Findings(), policies.staged
    rows, twins = policies.rows(bucket, features=True, findings=findings), Findings()
    sample, uneven = _sample(rows, staged), has_uneven_exposure(rows.exposure)
    wrong, alike, splits = split_rows.classify(rows)
    rule = "must appear once in each period, unless the rows' exposures are parts of it."
    rule += " Remove the repeats, add up the rows of a driver's several covers, name the period"
    rule += " with --column period=NAME, or cut dated terms with --period."
    staged.fault(findings, rows.table, wrong, "driver_id", rule)
    staged.fault(twins, rows.table, alike, "driver_id", rule)
    if splits.parts + splits.twins:
        count, rows = len(rows.table), rows.joined()
        findings.counts["rows joined to the rest of a driver's period"] += count - len(rows.table)
    table, latest = rows.table, rows.priced
    if needed is not None:
        for role in needed:
            rule = "must be a number in the latest period, whose drivers are the ones priced."
            staged.fault(findings, table, latest & np.isnan(rows.numbers(role)), role, rule)
        unpriceable = latest & (rows.numbers("premium") < schema.PREMIUM.low)
        staged.fault(findings, table, unpriceable, "premium", schema.PREMIUM.rule)
    discounts, usable = rows.numbers("discount"), rows.usable
    last_seen = np.zeros(rows.drivers.max(initial=-1) + 2, np.intp)
    np.maximum.at(last_seen, rows.drivers, rows.places)
    claimed = usable & (rows.claimed > 0)
    tally = Tally(
        drivers=len(last_seen) - 1,
        latest=int(latest.sum()),
        ended=int(((rows.places == policies.periods - 1) & ~latest).sum()),
        overlooked=_overlooked(policies, rows, last_seen),
        latest_with_discounts=int((latest & ~np.isnan(discounts)).sum()),
        discounts_followed=int(((discounts > 0) & (rows.places < last_seen[rows.drivers])).sum()),
        earned_in_part=int(((discounts != 0) & (rows.numbers("earned") < 1)).sum()),
        usable=int(usable.sum()),
        claimants=int(claimed.sum()),
        paid=int((claimed & (rows.amounts > 0)).sum()),
        immature=int((usable & (rows.observed < rows.exposure)).sum()),
        long=int((rows.exposure > LONG_EXPOSURE).sum()),
    )
    placed = usable & (rows.places >= 0)
    by_period = [
        np.bincount(rows.places[placed], each[placed], policies.periods)
        for each in (rows.claimed, rows.observed)
    ]
    features = [name for name in table.column_names if name.startswith(schema.FEATURE)]
    # A table of scores with no claims trains nothing, but its features still say who responds.
    has_claims = policies.has("claim_count") or policies.has("claim_amount")
    levels = {name: _levels(table[name], usable | (not has_claims), claimed) for name in features}
    return _BucketCheck(tally, splits, levels, findings, twins, np.array(by_period), sample, uneven)


def _numeric_features(layout: Layout) -> list[str]:
    """Return the staged names of the features that hold numbers."""
    return [role.name for _, role in layout.prefixed(schema.FEATURE) if role.is_numeric]


def _sample(rows: Rows, staged: Staged) -> _Sample:
    """Return a bucket's part of a bounded sample of the table's drivers. Fleets are left out."""
    table, names = rows.table, _numeric_features(staged.layout)
    share = min(_SAMPLE_ROWS, _SAMPLE_CELLS / max(len(names), 1)) / max(staged.rows_before[-1], 1)
    drawn = ids.draws(table[KEY].to_numpy(), 0, "exposure") < share
    kept = np.flatnonzero(drawn & (rows.exposure <= LONG_EXPOSURE))
    origins = np.array([table[name].to_numpy()[kept] for name in (ORDINAL, PIECE)])
    values = np.array([rows.exposure[kept], *(rows.numbers(name)[kept] for name in names)])
    return _Sample(origins, Packed.of(values))


def _moments(samples: list[_Sample], policies: Policies) -> tuple[dict[str, Moments], ...]:
    """Return each numeric feature's `Moments` with exposure, and then with any distance.

    They are summed in the input's order, whatever the buckets.
    """
    order = np.lexsort(np.hstack([each.origins for each in samples]))
    exposure, *values = np.hstack([each.values.unpacked() for each in samples])[:, order]
    names = (
        name.removeprefix(schema.FEATURE) for name in _numeric_features(policies.staged.layout)
    )
    features = dict(zip(names, values, strict=True))
    moments = {name: Moments.of(own, exposure) for name, own in features.items()}
    if (driven := moments.get(policies.distance_feature)) is None or driven.x <= 0:
        return moments, {}
    distance = features[policies.distance_feature] * driven.e / driven.x
    return moments, {name: Moments.of(own, distance) for name, own in features.items()}


def _levels(column: pa.ChunkedArray, usable: Bools, claimed: Bools) -> _Levels:
    """Count rows and claimants by a feature's label or a number's sign, and for blanks."""
    if column.type == pa.string():
        coded = ids.single(pc.fill_null(column, "")).dictionary_encode()
        names = coded.dictionary[: 2 * limits.CATEGORIES].to_pylist()
        places = coded.indices.to_numpy()
    else:
        names, places = ["-", "0", "+", ""], signs(column.to_numpy())
    levels = _Levels(Counter(), Counter())
    for counter, mask in zip(levels, (usable, claimed), strict=True):
        for name, count in zip(names, np.bincount(places[mask]).tolist(), strict=False):
            counter[cells.fold(name)] += count
    return _Levels(+levels.rows, +levels.claimants)
