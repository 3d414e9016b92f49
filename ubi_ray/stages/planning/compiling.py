"""Compiling the solver ahead of need, which only a first run has to do."""

import subprocess
import sys
from functools import cache

import numpy as np

from ubi_ray.cluster.pool import Pool
from ubi_ray.compute.compiled import needs_compiling
from ubi_ray.model.dynamics import Channel
from ubi_ray.options.groups import SubgradientOptions
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.bound import grid_bounds
from ubi_ray.pricing.driver.padding import savings
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.reference import subgradient
from ubi_ray.stages.planning.driver_shard import DriverShard

_compilers: list[subprocess.Popen[bytes]] = []  # that this process started, and has not waited for


def start() -> None:
    """Start a process that compiles for this machine in the background, unless that is done."""
    if _compilers or not needs_compiling(grid_bounds):
        return
    code = (
        f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import warm_up; "
        "warm_up(None, 'bundle', False, False)"
    )
    # If it fails, the shards compile for themselves and report why.
    quiet = subprocess.DEVNULL
    _compilers.append(subprocess.Popen([sys.executable, "-c", code], stdout=quiet, stderr=quiet))


def finish() -> None:
    """Wait for any process that `start` began here."""
    for process in _compilers:
        process.wait()
    _compilers.clear()


def cancel() -> None:
    """End any process that `start` began here. Ray does the same when it ends a worker."""
    for process in _compilers:
        process.kill()
    finish()


def warm_up(shard: DriverShard | None, method: str, curved: bool, standing: bool) -> None:
    """Compile or load the kernels, so that a solve's time is the solve's own.

    Those for habituation are compiled only where some driver of the `shard` habituates.
    """
    _solve_a_toy(method == "subgradient", curved, standing, 0.0)
    if shard is not None and problem.habituates(shard.drivers):
        _solve_a_toy(method == "subgradient", curved, standing, 0.3)


@cache
def _solve_a_toy(by_subgradient: bool, curved: bool, standing: bool, habituation: float) -> None:
    """Solve a problem of 16 drivers, which calls every kernel that this kind of solve needs."""
    terms, ones = problem.Terms.of(4, curved=curved, standing=standing), np.ones(16)
    risk = Channel(0.5 * ones, 0.5 * ones, np.linspace(1, 3, 16), 0.4 * ones)
    severity = risk._replace(state=4 * ones, baseline=4 * ones)
    drivers = problem.assemble(
        ones, risk, severity, 0, 0.2, terms, saturation=float(curved), habituation=habituation
    )
    books = Pool().shard_ids.map_and_keep(lambda _: Book(drivers, terms, all_open=by_subgradient))
    task = Task(terms, np.ones((1, 4)), gap=1e-3)
    solution = bundle.solve(books, task, lambda _: None)
    solution.proofs.update(lambda proof: proof.tighten(0.9))
    savings(drivers, problem.caps(drivers, 4), terms)
    if by_subgradient:
        subgradient.solve(books, task, SubgradientOptions(max_rounds=1), lambda _: None)
