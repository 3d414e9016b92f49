"""The summary with which a command closes."""

from typing import Any

from ubi_ray.report import card, certainty, demo, impact, preparation, settlement, words
from ubi_ray.report.tables import labelled_text, table, wrapped
from ubi_ray.report.words import money, percent, rough, rough_share
from ubi_ray.runs.sections import AsRead, Planned, Preparation
from ubi_ray.runs.summary import Summary

_WITHOUT = {
    "driver_id": "(none, so the row number)",
    "premium": "(none)",
    "exposure": "(none, so whole periods)",
}


def how_it_was_read(found: AsRead) -> str:
    """Return a table of a policy table's roles, drivers, periods and features."""
    detail = found.reading
    span = " to ".join(dict.fromkeys(detail.periods[:1] + detail.periods[-1:]))
    has_claims = detail.claim_roles or {"claim_count", "claim_amount", "probability"} & {
        *found.roles
    }
    rows = [
        *(_WITHOUT | ({} if has_claims else {"claim_count": "(none)"}) | found.roles).items(),
        *((f"claims.{role}", name) for role, name in detail.claim_roles.items()),
        ("Drivers", f"{detail.drivers:,}, of whom {detail.priced:,} are priced"),
        ("Periods", f"{len(detail.periods)}: {span}" if span else "1"),
        ("Features", ", ".join(found.features) or "none"),
        *(("Left out", f"{name}, which {why}") for name, why in detail.left_out.items()),
    ]
    return f"The table was read as\n{labelled_text(rows)}"


def closing_summary(summary: Summary, out: str) -> str:
    """Return all that a command prints when it ends. `out` is the folder of its results."""
    header, blocks = summary.header, []
    if header.command == "demo" and summary.offer:  # which the demos of earlier releases lack
        return demo.closing_text(summary, out)
    if summary.prepared:
        blocks += _periods(summary.prepared.prepared)
    if found := summary.evaluated:
        blocks.append(wrapped(f"{certainty.verdict(found)} {certainty.verdict_figures(found)}"))
        blocks.append(table(certainty.effect_rows(found.effects, briefly=True)))
        if not summary.basis and (timing := certainty.over_time(summary)):
            blocks.append(wrapped(timing))
    if not (summary.simulated or summary.settled) and (offer := words.offer(summary)):
        blocks.append(wrapped(offer))
    if summary.planned:
        blocks += _plan(summary, summary.planned)
    if summary.quoted:
        blocks.append(wrapped(words.quoted(summary)))
    if settled := summary.settled:
        blocks.append(f"{settlement.title(settled)}\n{table(settlement.reason_rows(settled))}")
        blocks.append(wrapped(settlement.against_forecast(settled)))
        if doubts := [wrapped(text, "  - ") for text in settled.doubts]:
            blocks.append("\n".join(["Check before paying", *doubts]))
    if summary.traced:
        rows = words.frontier_rows(summary.traced)
        blocks.append(f"Frontier for {words.span(summary)}\n{table(rows, 0)}")
        blocks.append(wrapped(words.enough_budget(summary.traced)))
    if not summary.planned:
        blocks += _basis(summary)
    for name, own in summary.simulated.simulation.scenarios.items() if summary.simulated else ():
        blocks.append(f"{wrapped(words.scenario(name, own))}\n{table(words.comparison_rows(own))}")
    if summary.model_fit and not (summary.span or summary.evaluated):
        blocks.append(_model(summary.model_fit.model))
    if summary.estimated and summary.estimated.response.source == "measured":
        response, lessons = (
            summary.estimated.response,
            summary.basis.lessons if summary.basis else None,
        )
        said = words.response(response), certainty.shape(lessons, response.saturation)
        blocks.append(wrapped(" ".join(filter(None, (*said, lessons.who if lessons else None)))))
    if assumptions := words.assumptions(summary):
        blocks.append("\n".join(["Assumptions", *(wrapped(text, "  - ") for text in assumptions)]))
    if header.counts:
        blocks.append("Data\n" + table([(what, f"{n:,}") for what, n in header.counts.items()]))
    files = ", ".join(header.files or ())
    blocks.append(wrapped(f"Results are in {out}: {files} and summary.json."))
    return "\n" + "\n\n".join(blocks)


def _periods(found: Preparation) -> list[str]:
    """Return the paragraphs on the periods that dated policies were cut into."""
    said = [preparation.extent(found), preparation.delays(found.delays) if found.delays else ""]
    return [wrapped(" ".join(said)), table(preparation.period_rows(found, briefly=True))]


def _basis(summary: Summary) -> list[str]:
    """Return the paragraph on the evidence, its cautions, timing and lapses, if the run has one."""
    if (basis := summary.basis) is None:
        return []
    said = [f"Evidence: {basis.evidence}. {certainty.evidence(basis)}", *basis.cautions]
    more = certainty.over_time(summary), words.lapses(summary.span) if summary.span else None
    return ["\n".join(map(wrapped, filter(None, [*said, *more])))]


def _plan(summary: Summary, planned: Planned) -> list[str]:
    """Return the paragraphs on a plan: its first offers, its totals, their range and proof."""
    without, budget, interest = (
        planned.baseline_cost,
        sum(planned.budget),
        summary.settings.spending.interest,
    )
    seen, filed = planned.insights, planned.rate_card
    claims, rewards, kept = (
        words.present_value(each, interest)
        for each in (seen.claims, planned.spend, seen.premium_kept)
    )
    used = f"{percent(sum(planned.spend) / budget, 0)} of the budget" if budget else ""
    # Claims are shown to the same digit as the saving, which is their difference less rewards.
    known_to = summary.saving_interval.saving_range if summary.saving_interval else None
    known_to = known_to or [0.0, abs(planned.saving)]
    part = f"{rough_share(planned.saving, without, known_to)} of claims" if without else ""
    paid = ("Expected rewards", rough(rewards)) if summary.offer else ("Rewards", money(rewards))
    rows = [
        ("Claims without the programme", rough(without, known_to), ""),
        ("Claims with it", rough(claims, known_to), ""),
        *([("Premium kept, net of expenses", rough(kept, known_to), "")] if kept else []),
        (*paid, used),
        ("Projected net saving", rough(planned.saving, known_to), part),
    ]
    title = f"Plan for {words.span(summary)}{', at present value' if interest else ''}, rounded"
    ends = certainty.saving_range(summary)
    sure = f"The projected saving's 95% range is {ends}." if ends else "The saving has no range."
    notes = filter(
        None,
        [
            *certainty.experiments(planned, bool(summary.offer)),
            impact.headline(seen.impact, bool(summary.offer)) if seen.impact else None,
            card.cost(filed, planned, summary.settings.rules.rate_rows) if filed else None,
            words.menu(summary),
            words.proof(planned),
        ],
    )
    return [
        *map(wrapped, filter(None, [certainty.first_offers(summary)])),
        f"{title}\n{table(rows)}",
        "\n".join([*([sure] if any(planned.spend) else []), *_basis(summary)]),
        "\n".join(map(wrapped, notes)),
    ]


def _model(model: dict[str, Any]) -> str:
    """Return a table of the risk models' held-out metrics."""
    chance = model["probability"]
    rows = [
        ("Log loss of claiming", f"{chance['log_loss']:.4f}"),
        ("  with one rate for all", f"{chance['constant_log_loss']:.4f}"),
        ("Gini of claiming", f"{chance['gini']:.3f}"),
    ]
    if "severity" in model:
        rows.append(("Gini of severity", f"{model['severity']['gini']:.3f}"))
    return f"Held-out fit on {chance['rows']:,} rows\n{table(rows)}"
