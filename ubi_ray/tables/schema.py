"""The roles that each kind of table may have, and the rules for their values.

A *role* is what a column means to us, such as `premium`, whatever the file calls it. `POLICIES`,
`CLAIMS`, `TRIPS` and `DRIVERS` list the roles of those kinds of table. `TERMS` and `DATED_CLAIMS`
list those of the policies and claims that are to be cut into periods.
"""

import re
from dataclasses import dataclass, field, replace
from math import inf
from typing import Literal, NamedTuple

# How cells are read. A count is a number that may also be written as yes or no. A label and a
# category are both text, but only in a category do words such as "NA" count as blank.
# A date is a feature's, and a day is a date that decides cover (see `days`).
Kind = Literal["id", "period", "number", "count", "date", "day", "label", "category"]


class Clock(NamedTuple):
    """How to find the date in a column's cells."""

    order: str | None = None  # "dmy" or "mdy", if it is known
    zone: str | None = None  # the user's time zone
    at_midnight: bool = False  # whether its times are a local midnight that was stored in UTC
    stored_in: str | None = None  # the zone that sets its dates, if the user gave none


@dataclass(frozen=True)
class Role:
    """A meaning that a column can have, with its type and the rules for its cells.

    A column has the role if it is called `name` or one of `aliases`. A number must lie from `low`
    to `high` inclusive, and `rule` is what the user is told when it does not.
    """

    name: str
    kind: Kind = "number"
    aliases: tuple[str, ...] = ()
    required: bool = False  # the table must have the column
    blanks: bool = True  # its cells may be blank
    low: float = -inf
    high: float = inf
    rule: str = "must be a finite number."
    lenient: bool = False  # bad cells are not reported, and unreadable ones count as blank
    bands: bool = False  # a cell such as `6-7` or `10+` counts as a number in that band
    formats: tuple[str, ...] = ()  # `strptime` formats for a date, the likeliest first
    clock: Clock = field(default_factory=Clock)  # of a day or a period

    @property
    def is_numeric(self) -> bool:
        """Return whether the column is staged as floats, as dates are too, and not as text."""
        return self.kind in ("number", "count", "date", "day")


def key(name: str) -> str:
    """Return a column's name in the form in which names are compared.

    That is lower case, with each run of spaces, dots and underscores as one underscore.
    """
    return re.sub(r"[\s._]+", "_", name.strip().strip("\ufeff").lower())


def _share(name: str, rule: str, required: bool = False) -> Role:
    """Return a role for a number from 0 to 1."""
    return Role(name, required=required, blanks=not required, low=0, high=1, rule=rule)


def _amount(name: str, required: bool = False) -> Role:
    """Return a role for a number that is not negative."""
    rule = "must be a number from 0 to 1e15."
    return Role(name, required=required, blanks=not required, low=0, high=1e15, rule=rule)


def _discount(name: str, high: float = 1.0) -> Role:
    """Return an optional role for a discount, as a fraction from 0 to `high`."""
    return Role(name, low=0, high=high, rule="must be a fraction from 0 to 1: write 15% as 0.15.")


PREMIUM = Role(
    "premium",
    required=True,
    blanks=False,
    low=1e-12,
    high=1e15,
    rule="must be above 0, since a discount is a share of it.",
)
_PROBABILITY = "must be a probability, from 0 to 1: write 4% as 0.04."
_PERSISTENCE = "must be from 0 to 1."

DRIVER_ID = Role("driver_id", "id", ("policy_id", "id", "IDpol"), blanks=False)
_PERIOD = Role("period", "period", ("year",), blanks=False)
_AMOUNT = Role("claim_amount", aliases=("AMT_Claim", "ClaimAmount", "amount"))
_START = Role("start_date", "day", ("effective_date",))
_LOSS = Role("loss_date", "day", ("date_of_loss", "accident_date", "occurrence_date"))
_REPORT = Role("report_date", "day", ("reported_date", "date_reported", "notification_date"))
_RULES = (_discount("min_discount"), _discount("max_discount"), Role("segment", "label"))

POLICIES = (
    DRIVER_ID,
    _PERIOD,
    Role("premium", low=-1e15, high=1e15),  # a refund is no fault in a row that is not priced
    _discount("discount", high=1 - 1e-9),  # a 1 is far likelier to mean 1% than free cover
    Role(
        "claim_count",
        "count",
        ("NB_Claim", "ClaimNb", "nclaims", "claim"),
        low=0,
        rule="must be a count that is not negative, or yes or no.",
    ),
    _AMOUNT,
    Role(
        "exposure",
        aliases=("expo", "Duration"),
        blanks=False,
        low=0,
        rule="must be a number, and must not be negative.",
    ),
    _share("probability", _PROBABILITY),
    _amount("severity"),
    Role("trial", "category"),
    Role("earned", "count", low=0, high=1, rule="must be a share from 0 to 1: write 40% as 0.4."),
    Role("distance", lenient=True),  # it is a feature too, and its bad cells are reported as one
    *_RULES,
    # It is a feature too. Where it is wanted only for that, a bad cell is no reason to stop.
    replace(_START, lenient=True),
    Role("end_date", "day", ("expiry_date", "expiration_date")),
    Role("cancel_date", "day", ("cancellation_date", "termination_date")),
    Role("in_force", "count", low=0, high=1, rule="must be yes or no."),
    Role("reported", low=0, high=1, rule="must be a share from 0 to 1: write 60% as 0.6."),
)
TERMS = (
    replace(DRIVER_ID, required=True),
    replace(_START, required=True, blanks=False),
    *(
        role
        for role in POLICIES
        if role.name not in ("driver_id", "start_date", "period", "distance", "reported")
    ),
)

CLAIMS = (
    Role("driver_id", "id", DRIVER_ID.aliases, blanks=False),
    _PERIOD,
    _AMOUNT,
    Role("claim_id", "id"),
    Role("valuation", "label"),
    # Beside a period table, a claim may be placed without these.
    replace(_LOSS, lenient=True),
    replace(_REPORT, lenient=True),
)
DATED_CLAIMS = (
    *(role for role in CLAIMS if role.kind not in ("day", "period")),
    replace(_LOSS, required=True, blanks=False),
    _REPORT,
)
TRIPS = (
    Role("driver_id", "id", ("policy_id", "IDpol"), required=True, blanks=False),
    Role("start_time", "day", ("trip_start", "date", "day"), required=True, blanks=False),
    Role("trip_id", "id"),
    replace(_amount("distance"), aliases=("distance_km", "distance_miles")),
)
DRIVERS = (
    DRIVER_ID,
    PREMIUM,
    _share("probability", _PROBABILITY, required=True),
    _amount("severity", required=True),
    _share("baseline_probability", _PROBABILITY, required=True),
    _amount("baseline_severity", required=True),
    _amount("probability_response", required=True),
    _amount("severity_response", required=True),
    _share("probability_persistence", _PERSISTENCE, required=True),
    _share("severity_persistence", _PERSISTENCE, required=True),
    _amount("saturation"),
    _share("habituation", "must be a share from 0 to 1: write 30% as 0.3."),
    _share("lapse", "must be a share from 0 to 1: write 20% as 0.2."),
    Role("lapse_response", low=-1e3, high=1e3, rule="must be a number from -1000 to 1000."),
    _share("earned_base", "must be a share from 0 to 1: write 25% as 0.25."),
    _amount("earned_slope"),
    _amount("usual_events"),
    _amount("usual_distance"),
    _discount("current_discount"),
    _amount("probability_response_sd"),
    _amount("severity_response_sd"),
    Role("response_source", "label"),
    *_RULES,
)

# A column with one of these roles is a feature as well.
ALSO_FEATURES = ("distance", "start_date")

# The more of these names a row holds, the likelier it is to be the header.
KNOWN_NAMES = frozenset(
    key(name) for role in (*POLICIES, *CLAIMS, *DRIVERS) for name in (role.name, *role.aliases)
)

# The names that result tables give to columns of their own.
RESERVED = frozenset(
    {"period", "reason", "pilot", "holdout", "discount", "reward", *(role.name for role in DRIVERS)}
    | {"target_events", "least_distance", "expected_reward", "offer", "card_row"}
    | {"events", "earned", "exposure", "distance"}
)
# Staged tables keep all other columns under these prefixes, so that none clashes with a role.
# A feature is an input to the models. An audit column is kept for the report's audit. A part is
# one column of an id made of several. A spare is read only in case it turns out to have a role. A
# rated column is one that a stored rate card is looked up by.
FEATURE, AUDIT, PART, SPARE, RATED = "feature:", "audit:", "part:", "spare:", "rated:"
