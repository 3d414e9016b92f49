"""The report: one HTML file that needs no network, made from a run's summary alone."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ubi_ray.report import charts, words

_TEMPLATES = Environment(
    loader=PackageLoader("ubi_ray.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(
    charts=charts, words=words, money=words.money, percent=words.percent, zip=zip
)


def render(summary: dict[str, Any], metrics: dict[str, Any] | None) -> str:
    kind = next(
        (name for name in ("frontier", "simulation") if name in summary),
        "plan" if "cost" in summary else "train",
    )
    return _TEMPLATES.get_template(f"{kind}.html").render(run=summary, metrics=metrics)
