"""The terms on which a plan's discounts are earned: the drivers table's own, or the user's."""

from collections.abc import Collection
from dataclasses import replace

from ubi_ray.earnback.terms import LEAST_DISTANCE, OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.options.groups import OfferOptions
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import Provenance
from ubi_ray.stages.messages import NO_CONDITION
from ubi_ray.stages.planning.portfolio_sums import PortfolioSums


def choose_terms(
    options: OfferOptions, provenance: Provenance | None, columns: Collection[str]
) -> OfferTerms | None:
    """Return the terms for a drivers table with these `columns`, or None if there is no condition.

    Raise InputError if the table was estimated for another offer than the one that is asked for,
    since its costs would then be wrong, or if it has no usual rates to state.
    """
    cut, terms = options.earn_back, provenance.offer if provenance else None
    if provenance and cut is not None and cut != (terms and terms.cut):
        was = f"a cut of {100 * terms.cut:g}%" if terms else "discounts with no condition"
        raise InputError(
            f"--earn-back {100 * cut:g}%: the drivers table was estimated for {was}. Run estimate "
            f"again with --earn-back {100 * cut:g}%."
        )
    if terms is None and cut is not None:
        terms = OfferTerms(cut, "usual_distance" in columns, LEAST_DISTANCE, (), ())
    if terms is None:
        return None
    for name in ("usual_events", *["usual_distance"] * terms.per_distance):
        if name not in columns:
            raise InputError(
                f"--earn-back: the drivers table has no {name!r} column, which an offer states. "
                f"Add it, name yours with --column {name}=NAME, or make the table with estimate "
                "--earn-back."
            )
    stated = options.least_distance
    return terms if stated is None else replace(terms, least_distance=stated)


def describe_terms(
    log: RunLog, terms: OfferTerms | None, sums: PortfolioSums, calibrated: bool
) -> list[str]:
    """Log what the terms take for granted, and return the cautions to be said beside the saving.

    `calibrated` says whether the earned shares are still those that `estimate` wrote.
    """
    cautions = []
    if terms is None:
        log.assume(NO_CONDITION)
        if sums.earning:
            cautions.append(
                "The drivers table says that only part of a discount is earned, and rewards are "
                "planned on that. But with no --earn-back CUT the offers state no target, and "
                "settle would pay them in full."
            )
    else:
        _state_assumptions(log, terms, sums, calibrated)
    if count := sums.without_usual_rate:
        log.counts["drivers with too little driving for a usual rate, given no offer"] = count
    if count == sums.drivers:
        cautions.append("No driver has enough recorded driving for a usual rate, or for an offer.")
    if sums.floors_set_aside:
        cautions.append(
            f"{sums.floors_set_aside:,} drivers have a min_discount but no usual rate, so they get "
            "no offer, and their floor is not kept."
        )
    return cautions


def _state_assumptions(
    log: RunLog, terms: OfferTerms, sums: PortfolioSums, calibrated: bool
) -> None:
    """Log what a plan of earn-back offers takes for granted."""
    if not sums.earning:
        log.assume(
            "The drivers table has no earned_base under 1, so every stake is costed as if it will "
            "be earned in full."
        )
    elif not calibrated:
        log.assume("The shares of their stakes that drivers earn are as the drivers table gives.")
    if sums.earning:
        log.assume(
            "Later periods' rewards leave out that a driver who has improved finds the next target "
            "easier, so they are understated. Any range of the saving allows for that."
        )
    if not terms.per_distance:
        log.assume(
            "Harsh events are counted for each period on cover, so a driver who drives less, or "
            "leaves their phone at home, earns too. To prevent that, give a 'distance' column."
        )
