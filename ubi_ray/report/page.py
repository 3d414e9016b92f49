"""The report: one HTML file that needs no network, made from a run's summary alone."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ubi_ray.report import card, certainty, charts, impact, preparation, words
from ubi_ray.runs.summary import Summary

_TEMPLATES = Environment(
    loader=PackageLoader("ubi_ray.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(
    card=card,
    certainty=certainty,
    impact=impact,
    charts=charts,
    preparation=preparation,
    words=words,
    money=words.money,
    percent=words.percent,
    zip=zip,
)


def render(summary: Summary, metrics: dict[str, Any] | None) -> str:
    """Return a run's report as HTML. `metrics` is the content of its model's metrics.json."""
    kinds = {
        "frontier": summary.traced,
        "simulation": summary.simulated,
        "plan": summary.planned,
        "evaluation": summary.evaluated,
        "preparation": summary.header.command == "prepare",
    }
    kind = next((name for name, section in kinds.items() if section), "train")
    return _TEMPLATES.get_template(f"{kind}.html").render(run=summary, metrics=metrics)
