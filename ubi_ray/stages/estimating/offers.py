"""Earn-back offers in an estimate: their terms, their fit, and whether the evidence is for them."""

from collections.abc import Sequence

from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import LEAST_DISTANCE, OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.options.groups import OfferOptions
from ubi_ray.programme.offers import OfferFit, learn_offers
from ubi_ray.response.fit import ResponseFit
from ubi_ray.risk.event_counts import Moments
from ubi_ray.risk.trained import Feature
from ubi_ray.runs.log import RunLog
from ubi_ray.stages.records import Histories, PolicyTable, ShardHistory
from ubi_ray.tables.schema import key

_FEW_OFFERS = 100  # Under this many, the priors still weigh much in the earned shares.
_DIFFERENT = "so the evidence is for a different offer"


def choose_terms(
    table: PolicyTable, features: Sequence[Feature], named: Sequence[str], options: OfferOptions
) -> OfferTerms:
    """Return the terms of offers on the columns `named` by --harsh, or else on all harsh ones.

    A column is taken to hold rates only where rows of different exposures show that it does. Raise
    InputError if there is no column to count.
    """
    assert options.earn_back
    wanted = set(map(key, named))
    harsh = [each.name for each in features if each.harsh and key(each.name) in wanted]
    if not (harsh := harsh or [each.name for each in features if each.harsh]):
        raise InputError(
            f"--earn-back: {table.name} has no harsh events to count. Name each column of them "
            "with --harsh NAME, as in --harsh harsh_brakes. With --model, train that with --harsh."
        )
    moments = {name: Moments(*table.policies.moments[name]) for name in harsh}
    rates = [
        name
        for name, own in moments.items()
        if own.x > 0 and not (own.are_of_whole_periods or own.show_counts)
    ]
    least = LEAST_DISTANCE if options.least_distance is None else options.least_distance
    return OfferTerms(options.earn_back, "distance" in table.layout, least, (*harsh,), (*rates,))


def learn(
    log: RunLog, table: PolicyTable, histories: Histories, response: ResponseFit
) -> tuple[OfferFit | None, list[str]]:
    """Return the fit of the histories' offer, if they have one, and log what it assumes.

    With it come the cautions, if there are any, that the evidence is for a different offer.
    """
    cautions = _other_kinds(table, histories)
    if (terms := histories.offer) is None:
        return None, cautions
    records = histories.shards.map_and_keep(_offers_of)
    fit = learn_offers(histories.panels, records, response, terms, same_offer=not cautions)
    records.drop()
    if fit is None:
        raise InputError(
            f"--earn-back: {table.name} has no harsh events to count, since no row has some in "
            f"{_listed(terms.harsh)} with a number in each"
            f"{' and a distance above 0' if terms.per_distance else ''}. Name other columns with "
            "--harsh NAME or --column distance=NAME."
        )
    if not fit.shares.credibility.measured:
        log.assume(
            "Too few drivers have two periods with no offer to measure how much events vary by "
            "chance, so that is assumed. The bill's range is wider for it."
        )
    if fit.offers_seen < _FEW_OFFERS:
        log.assume(
            "Too few past offers show how much of a stake is earned, so the fall in harsh events "
            "is mostly assumed. The bill's range is wider for it."
        )
    if fit.shapes(response) and response.real_share:
        log.assume(
            "Each driver's response is the one that past offers show at a stake of about "
            f"{fit.shares.effort.reference_stake:.0%}, for drivers whose events are as steady as "
            "theirs. It levels off as they near their target, and so differs from the mean."
        )
    if (level := fit.shares.credibility.levels[-1]) != 1:
        log.notice(
            f"Drivers with no offer have {level:.2f} times the harsh events that they had at "
            "first. Everybody's usual rate follows that, at its latest level."
        )
    return fit, cautions + _other_cut(fit)


def _offers_of(shard: ShardHistory) -> OfferHistory:
    assert shard.offers
    return shard.offers


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def _other_kinds(table: PolicyTable, histories: Histories) -> list[str]:
    """Return a caution if the history's discounts were not given on the terms that the plan's are.

    The runs of `--after` record their terms. Otherwise only the table's `earned` shows that there
    were any.
    """
    terms, paid = (
        histories.offer,
        [run for run in histories.earlier if run.stored.planned.spend[0]],
    )
    theirs = {run.stored.folder.url: run.stored.summary.offer for run in paid}
    if terms is None:
        cuts = [each.cut for each in theirs.values() if each]
        if not (cuts or table.tally.earned_in_part):
            return []
        cut = f"{100 * cuts[-1]:g}%" if cuts else "CUT"
        return [
            f"The history's rewards had to be earned, and this plan's have no condition, "
            f"{_DIFFERENT}. A discount that is simply given may do nothing, and then all of it is "
            f"lost, as any range allows. To plan offers that are earned, give --earn-back {cut}."
        ]
    said = [
        f"The offers of {name} {how}, {_DIFFERENT}."
        for name, own in theirs.items()
        if (how := _difference(own, terms))
    ]
    has_discounts = any(histories.panels.map(lambda panel: bool(panel.discounts.any())))
    if has_discounts and not (paid or table.tally.earned_in_part):
        said.append(
            "Nothing shows that the history's discounts had to be earned, so the evidence may be "
            "for a different offer. If they were, give the share that was paid as an 'earned' "
            "column, or the run as --after."
        )
    return said


def _difference(theirs: OfferTerms | None, ours: OfferTerms) -> str | None:
    """Return the words for how an earlier run's terms differed, or None if they did not."""
    if theirs is None:
        return "had no condition"
    if not theirs.counts_as(ours):
        return "counted harsh events in another way"
    if theirs.cut != ours.cut:
        return f"asked for a cut of {100 * theirs.cut:g}%, not {100 * ours.cut:g}%"
    return None


def _other_cut(fit: OfferFit) -> list[str]:
    """Return a caution if the table's own payouts plainly fit another cut than the plan's."""
    if not (cut := fit.payouts.other_cut):
        return []
    return [
        f"The table's 'earned' fits a cut of about {cut:.0%}, not "
        f"{100 * fit.shares.credibility.terms.cut:g}%, {_DIFFERENT}. Drivers may try harder for "
        "this one, or less hard."
    ]
