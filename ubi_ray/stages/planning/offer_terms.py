"""The terms on which a plan's discounts are earned: the drivers table's own, or the user's."""

from collections.abc import Collection
from dataclasses import replace

from ubi_ray.earnback.terms import LEAST_DISTANCE, OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.options.groups import OfferOptions
from ubi_ray.runs.provenance import Provenance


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
