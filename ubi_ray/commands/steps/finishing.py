"""The step with which every run ends."""

from ubi_ray.commands.results import Result
from ubi_ray.runs.run import Run


def finish(run: Run, with_report: bool = True) -> Result:
    """Write the run's report, move its results into `--out`, and return them."""
    if with_report:
        with run.log.step("report", "Writing the report", quietly=True):
            from ubi_ray.report.page import render

            # Only a run that read policies can have a model.
            names = ("metrics.json", "model/metrics.json") if run.summary.as_read else ()
            files = (run.results / name for name in names)
            metrics = next((file.read_json() for file in files if file.exists()), None)
            (run.results / "report.html").write(render(run.summary, metrics).encode())
    return Result(run.folder.out.url, run.publish().to_json())
