"""A rate card and what it costs, in words that the terminal and the page both use."""

from ubi_ray.pricing.card.rows import CardColumn, Condition
from ubi_ray.report.words import count, counted, percent, rough
from ubi_ray.runs.sections import Planned, RateCard

_MOST_LABELS = 6  # that are spelt out; rate_card.csv has them all


def conditions(filed: RateCard, row: int) -> str:
    """Return in words who is in a row of the card, counted from 0."""
    said = map(_condition, filed.card.columns, filed.card.rows[row])
    return "; ".join(filter(None, said)) or "everyone"


def _condition(column: CardColumn, own: Condition) -> str | None:
    """Return one condition in words, or None if everyone meets it."""
    if own.labels is not None:
        more = len(own.labels) - _MOST_LABELS
        listed = ", ".join(own.labels[:_MOST_LABELS]) + (f" and {more:,} more" if more > 0 else "")
        return f"{column.name} is {listed}{', or blank or new' if own.missing else ''}"
    ends = [
        f"{word} {end:,.12g}"
        for word, end in (("from", own.low), ("under", own.high))
        if end is not None
    ]
    return (
        f"{column.name} {' to '.join(ends)}{', or blank' if own.missing else ''}" if ends else None
    )


def rate(discount: float) -> str:
    """Return a card's rate with no needless decimals."""
    return f"{round(100 * discount, 8):g}%"


def points(margin: float | None) -> str:
    """Return the margin of a share in percentage points."""
    return "n/a" if margin is None else f"{100 * margin:.1f} points"


def cost(filed: RateCard, planned: Planned, most_rows: int) -> str:
    """Return the sentences on how much of the individual plan's saving the card keeps."""
    names = ", ".join(column.name for column in filed.card.columns)
    said = [f"The rate card has {counted(len(filed.by_row), 'row')}, on {names}."]
    if (judgement := filed.judgement) is None:
        said.append("There are too few drivers to divide them, or to judge what a card costs.")
    elif (own := next(x for x in judgement.kept if x.most_rows == most_rows)).share is None:
        said.append("Individual discounts would save nothing, so there is no share to keep.")
    else:
        said.append(
            f"It keeps {percent(own.share, 0)} of what individual discounts would save, give or "
            f"take {points(own.margin)}, judged on {judgement.judged_on:,} drivers who did not "
            "shape it."
        )
    if (whole := planned.baseline_cost - filed.individual_cost) > 0 and any(planned.spend):
        said.append(
            f"On the whole book, with its rates fitted to the budget, it keeps "
            f"{percent(planned.saving / whole, 0)} of about {rough(whole)}."
        )
    if filed.off_card:
        said.append(
            f"{count(filed.off_card)} drivers get another first discount than their row's, because "
            "of their own limits or a random draw."
        )
    return " ".join(said)


def share_by_rows(filed: RateCard) -> dict[int, float]:
    """Return the share kept by each size of card that was judged, by the most rows allowed."""
    kept = filed.judgement.kept if filed.judgement else []
    return {each.most_rows: each.share for each in kept if each.share is not None}
