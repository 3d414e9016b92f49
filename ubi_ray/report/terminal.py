"""The summary with which a command closes."""

import textwrap
from collections.abc import Sequence
from typing import Any

from ubi_ray.report import words
from ubi_ray.report.words import money, percent


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Aligned columns: text to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = (
        [
            cell.ljust(width) if k < text_columns else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    )
    return "\n".join(("  " + "   ".join(row)).rstrip() for row in aligned)


def wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(text, 96, initial_indent=bullet, subsequent_indent=" " * len(bullet))


def closing_summary(summary: dict[str, Any], out: str) -> str:
    blocks = _plan(summary) if "cost" in summary else []
    if "frontier" in summary:
        blocks += [
            f"Frontier for {words.span(summary)}\n{table(words.frontier_rows(summary), 0)}",
            wrapped(words.saturation(summary)),
        ]
    if "simulation" in summary:
        for name in summary["simulation"]["scenarios"]:
            rows = words.comparison_rows(summary, name)
            blocks.append(f"{wrapped(words.scenario(summary, name))}\n{table(rows)}")
    if "model" in summary and not blocks:
        blocks.append(_model(summary["model"]))
    if summary.get("response", {}).get("source") == "measured":
        blocks.append(wrapped(words.response(summary["response"])))
    assumptions = summary["assumptions"] + [words.LIMIT] * ("horizon" in summary)
    if assumptions:
        blocks.append("\n".join(["Assumptions", *(wrapped(text, "  - ") for text in assumptions)]))
    if summary["counts"]:
        blocks.append(
            "Data\n" + table([(what, f"{count:,}") for what, count in summary["counts"].items()])
        )
    blocks.append(wrapped(f"Results are in {out}: {', '.join(summary['files'])} and summary.json."))
    return "\n" + "\n\n".join(blocks)


def _plan(summary: dict[str, Any]) -> list[str]:
    without, rewards, saving = summary["baseline_cost"], words.rewards(summary), summary["saving"]
    budget = sum(summary["budget"])
    rows = [
        ("Claims without the programme", money(without), ""),
        ("Claims with it", money(summary["cost"] - rewards, without), ""),
        (
            "Rewards",
            money(rewards, without),
            f"{percent(sum(summary['spend']) / budget, 0)} of the budget" if budget else "",
        ),
        (
            "Net saving",
            money(saving, without),
            f"{percent(saving / without)} of claims" if without else "",
        ),
    ]
    value = ", at present value" if summary["options"]["interest"] else ""
    notes = [words.proof(summary), *([words.pilot(summary)] if "pilot" in summary else [])]
    return [f"Plan for {words.span(summary)}{value}\n{table(rows)}", "\n".join(map(wrapped, notes))]


def _model(model: dict[str, Any]) -> str:
    chance = model["probability"]
    rows = [
        ("Log loss of claiming", f"{chance['log_loss']:.4f}"),
        ("  with one rate for all", f"{chance['constant_log_loss']:.4f}"),
        ("Gini of claiming", f"{chance['gini']:.3f}"),
    ]
    if "severity" in model:
        rows.append(("Gini of severity", f"{model['severity']['gini']:.3f}"))
    return f"Held-out fit on {chance['rows']:,} rows\n{table(rows)}"
