"""Find what time a premium pays for, which policies have ended, and where policy years end."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.tables import cells, cover, hints
from ubi_ray.tables.cover import YEAR_DAYS, PremiumBasis
from ubi_ray.tables.days import iso, plus_months
from ubi_ray.tables.meaning.evidence import Evidence, Ruling
from ubi_ray.tables.periods import Calendar, look_up
from ubi_ray.tables.policies import LONG_EXPOSURE, Rows
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import codes, numbers, repeats

_FEW_ROWS, _FEW_ENDED = 30, 10  # nothing is inferred from fewer rows, or fewer ended policies
# These are judgements. Times within 5% of each other are one length of term. Before the premiums
# are looked at, their usual basis is about 20 to 1 the likelier, and their logs vary by about 0.4.
_SAME_LENGTH, _PRIOR_LOG_ODDS, _PRIOR_SD, _PRIOR_ROWS = 0.05, 3.0, 0.4, 4
_LOSS_RATIOS = 0.3, 1.2  # the range of claims over premiums in which a motor book usually lies
_STRAGGLERS = 45  # days before the latest start date, in which the extract may really have ended
# Claims are taken to run past `--as-of` only if by this many days, and with this log likelihood
# ratio, so that neither chance nor a busy season can show it.
_LEAST_OVERRUN, _CONVINCING = 30, 10.0
_BASES = {
    "row": "is taken as for each row's own time on cover",
    "period": "is taken as for one whole period",
    "year": "is taken as a yearly rate",
}


def basis_notice(name: str, basis: PremiumBasis) -> str:
    """Return the sentence that says what the premium in the column `name` was taken to pay for."""
    return f"{name!r} {_BASES[basis]}. If that is wrong, give --premium-basis."


def follows_time(evidence: Evidence, premium: Floats, time: Floats, usual: bool) -> bool | None:
    """Return whether premiums are in proportion to the rows' `time` on cover, or None if unshown.

    The slope of log premium on log time is 1 if they are, and 0 if they are a rate. The likelier is
    taken, with `usual` favoured. Raise InputError if the slope is plainly between the two.
    """
    known = (premium > 0) & (time > 0)
    if not known.any():
        return None
    lengths, prices = np.log(time[known]), np.log(premium[known])
    lengths -= np.median(lengths)
    lengths[np.abs(lengths) < _SAME_LENGTH] = 0
    lengths, prices = lengths - lengths.mean(), prices - prices.mean()
    if (spread := lengths @ lengths) < 1e-9:
        return None
    slope = lengths @ prices / spread
    residual = prices @ prices - slope**2 * spread + _PRIOR_ROWS * _PRIOR_SD**2
    variance = residual / (len(prices) - 2 + _PRIOR_ROWS) / spread
    if abs(slope - 0.5) < 0.2 and variance < 0.1**2:
        raise evidence.ambiguity_error(
            evidence.staged.layout.name_of("premium"),
            "rises with the time on cover, but only about half as fast, so it may be for each "
            "row's own time on some rows and a rate on others. Make them alike, and say which "
            "with --premium-basis row, period or year.",
        )
    return bool((slope - 0.5) / variance + (_PRIOR_LOG_ODDS if usual else -_PRIOR_LOG_ODDS) > 0)


def premium_basis(
    evidence: Evidence, rows: Rows, written: Floats, calendar: Calendar | None, in_years: bool
) -> PremiumBasis:
    """Return what a period table's premium pays for, or raise InputError if that is left open.

    `written` is each row's time in periods. `in_years` says that the table gives exposure in years
    although its periods are shorter, so its premium may be yearly too.
    """
    layout, premium = evidence.staged.layout, rows.numbers("premium")
    name, has_starts = (
        layout.name_of("premium"),
        "start_date" in layout or bool(calendar and calendar.starts),
    )
    usual = (
        has_starts and "exposure" not in layout and not np.isnan(cover.end_dates(rows.table)).any()
    )
    follows = follows_time(evidence, premium, np.where(written > LONG_EXPOSURE, 0, written), usual)
    if follows or (follows is None and usual):
        return "row"
    if follows is None and repeats(rows.slots).mean() > 0.5 and np.median(written) < 0.75:
        raise evidence.ambiguity_error(
            name,
            "could be for each row's own term or for a whole period, since most periods are made "
            "of several terms of one length. Cut them into periods of that length, as with "
            "--period half, or say which with --premium-basis row or period.",
        )
    if not (in_years and calendar):
        return "period"
    known = rows.usable & (premium > 0) & ~np.isnan(rows.amounts)
    ratio = rows.paid[known].sum() / max((premium * rows.observed)[known].sum(), 1e-300)
    ratios: dict[PremiumBasis, float] = {"period": ratio, "year": ratio * YEAR_DAYS / calendar.days}
    fitting = [basis for basis, own in ratios.items() if _LOSS_RATIOS[0] <= own <= _LOSS_RATIOS[1]]
    if len(fitting) != 1:
        raise evidence.ambiguity_error(
            name,
            "could be for a period or for a year, since the exposure is in years and the periods "
            "are shorter. Say which with --premium-basis period or year.",
        )
    return fitting[0]


def find_status(evidence: Evidence) -> Ruling | None:
    """Return a ruling that a column of words such as "active" and "cancelled" is `in_force`."""
    for name, role in evidence.others if evidence.lacks("in_force") else ():
        if role.kind == "category":
            labels = pc.unique(evidence.table[role.name]).drop_null()[:20].to_pylist()
            if cells.are_statuses(labels):
                return Ruling("in_force", name, f"{name!r} says which policies are in force.")
    return None


def marks_of_an_ending(evidence: Evidence, rows: Rows, latest: int) -> dict[str, str]:
    """Return the features that only tell ended policies from the rest, each with the reason.

    Such a feature, like a reason for cancelling, is the same for every driver who is priced, and
    differs for most of the others in the `latest` period. Policies often end because of a claim.
    """
    ended, found = (rows.places == latest) & ~rows.priced, dict[str, str]()
    if rows.priced.sum() < _FEW_ROWS or ended.sum() < _FEW_ENDED:
        return found
    for name, role in evidence.staged.layout.prefixed(FEATURE):
        values = codes(rows.table[role.name])
        usual = np.bincount(values[rows.priced] + 1).argmax() - 1
        if (values[rows.priced] == usual).mean() > 0.98 and (values[ended] != usual).mean() > 0.5:
            found[name] = "marks the policies that have ended"
    return found


def find_ending(evidence: Evidence, rows: Rows, years: float) -> Ruling | None:
    """Return a ruling that a column says which policies have ended, or None if none does.

    That is a status such as "active" or "cancelled", or a date that ends the cover. Such a date
    lies within the table's own `years`, and either follows the exposure or is named like an end
    and is blank on the rows with more of it.
    """
    if (ruling := find_status(evidence)) or len(evidence.table) < _FEW_ROWS:
        return ruling
    for column in evidence.others:
        name = column.name
        role = next(filter(evidence.lacks, ("end_date", "cancel_date")), None)
        if column.role.kind != "date" or role is None:
            continue
        dates = evidence.values(column)
        if (filled := ~np.isnan(dates)).sum() < _FEW_ROWS:
            continue
        if np.ptp(np.quantile(dates[filled], [0.01, 0.99])) > years + 1.1:
            continue
        named, has_exposure = hints.suggests(name, "end"), np.ptp(rows.exposure) > 0
        marks = filled.mean() < 0.9 and (
            not has_exposure or _correlation(filled, rows.exposure) < 0
        )
        begins = [evidence.values(each) for each in evidence.others if each.role.kind == "date"]
        lengths = (
            dates - each for each in (rows.places * years / (rows.places.max() + 1), *begins)
        )
        follows = max(_correlation(each, rows.exposure) for each in lengths)
        if (named and marks) or follows > (0.5 if named else 0.95):
            return as_last_day(role, name)
    return None


def as_last_day(role: str, name: str) -> Ruling:
    """Return the ruling that the column `name` ends the cover, in this `role`."""
    why = f"{name!r} behaves as the last day of cover, so it is taken as that."
    return Ruling(role, name, why)


def _correlation(first: Floats, second: Floats) -> float:
    """Return the correlation over the rows where both are known, or 0 if either is constant."""
    known = ~np.isnan(first + second)
    if known.sum() < _FEW_ROWS or not np.ptp(first[known] + 0.0) or not np.ptp(second[known]):
        return 0.0
    return float(np.corrcoef(first[known], second[known])[0, 1])


def day_to_price_on(evidence: Evidence, rows: Rows, calendar: Calendar | None) -> float:
    """Return the day before which an end date means that a policy has ended, with no `--as-of`.

    The latest rows settle it if many of them share the latest end date, or have none, since those
    are still running. They also do if none ends early. Otherwise raise InputError.
    """
    layout, latest = evidence.staged.layout, rows.places == (calendar.length - 1 if calendar else 0)
    if "end_date" not in layout or "in_force" in layout or not latest.any():
        return -np.inf
    ends = np.nan_to_num(cover.end_dates(rows.table)[latest], nan=np.inf)
    spans = cover.spans(rows.table, calendar, rows.places)
    if (np.isinf(ends) | (spans.share()[latest] > 0.98)).all():
        return -np.inf
    values, counts = np.unique(ends, return_counts=True)
    commonest = float(values[counts.argmax()])
    if counts.max() >= 0.25 * len(ends) and (ends <= commonest).mean() >= 0.9:
        edges = calendar.edges if calendar else None
        return commonest if np.isfinite(commonest) or edges is None else edges[-1] - 1
    raise evidence.ambiguity_error(
        layout.name_of("end_date"),
        f"runs from {iso(ends.min())} to {iso(ends[np.isfinite(ends)].max())} in the latest "
        "period, so which policies are still in force depends on the date of the extract. Give "
        "its last day with --as-of DATE.",
    )


def last_day_of_renewals(rows: Rows, calendar: Calendar) -> int:
    """Return the day number on which the last policy year ends, where no `--as-of` says.

    That is the latest day on which a row began or was due to, unless a few stragglers lie beyond
    the days on which those who were due really renewed.
    """
    known = rows.places >= 0
    starts = look_up(rows.table, calendar.starts)[known].astype(float)
    due, renews = cover.due_dates(rows.drivers[known], starts)
    latest = max(due.max(initial=0), max(calendar.starts.values()))
    days = np.arange(latest, latest - _STRAGGLERS, -1)
    renewed, fell_due = (
        np.searchsorted(np.sort(each), days, side="right")
        for each in (due[renews], plus_months(due, 12))
    )
    # The fit rises over days with more than half the usual share of renewals, and falls after them.
    fit = renewed - 0.5 * fell_due * renewed[0] / max(fell_due[0], 1)
    return int(days[fit.argmax()] if fit.max() >= fit[0] + 3 else latest)


def last_day_of_claims(
    table: pa.Table, first: Floats, last: Floats, as_of: int, said: set[str]
) -> int:
    """Return the day up to which the claims on a table's own rows were counted.

    That should be `as_of`. But if it is earlier than the extract really was, the rows that run
    from `first` to a `last` day beyond it hold later claims too. Those rows share their claims in
    proportion to their days before the true day, so the likeliest one is found, and is `said`.
    """
    role = "claim_count" if "claim_count" in table.column_names else "claim_amount"
    values = numbers(table, role)
    running = (last > as_of) & ~np.isnan(values + first)
    first, last, values = first[running], last[running], values[running]
    if not (claims := values if role == "claim_count" else values > 0).any():
        return as_of

    def log_likelihood(day: float) -> float:
        days = (np.minimum(last, day) - first + 1).clip(1)  # a stray claim decides nothing
        return float(claims @ np.log(days / days.sum()))

    ends = np.quantile(np.minimum(last, first + YEAR_DAYS), np.linspace(0, 1, 101))
    day = int(max(ends, key=log_likelihood))
    if day < as_of + _LEAST_OVERRUN or log_likelihood(day) < log_likelihood(as_of) + _CONVINCING:
        return as_of
    said.add(
        f"The claims on the policy rows run on past --as-of, to about {iso(day)}, going by how "
        "many the newest rows have. They are spread over the cover up to then, and not only up to "
        "--as-of. Check that date."
    )
    return day


def blanks_mean_no_claim(evidence: Evidence) -> bool:
    """Return whether a blank claim count must mean none, since many are blank and none is 0."""
    counts = numbers(evidence.table, "claim_count")
    return bool((counts > 0).sum() >= 10 and np.isnan(counts).mean() > 0.3 and (counts != 0).all())
