"""How every run ends: its page, then its results in place."""

from dataclasses import fields
from typing import TypeVar

from ubi_ray.commands.results import Result
from ubi_ray.steps.run import Run

Kind = TypeVar("Kind", bound=Result)


def finish(run: Run, kind: type[Kind], with_report: bool = True) -> Kind:
    if with_report:
        with run.step("report"):
            from ubi_ray.report.page import render

            files = (run.results / name for name in ("metrics.json", "model/metrics.json"))
            metrics = next((file.read_json() for file in files if file.exists()), None)
            (run.results / "report.html").write(render(run.summary, metrics).encode())
    summary = run.publish()
    figures = {each.name: summary[each.name] for each in fields(kind)[2:]}
    return kind(run.folder.out.url, summary, **figures)
