"""Simulated insurers that judge a run's true worth: the project's own, or one from outside."""

import runpy
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from benchmarks.insurer import discounts as worlds


class Insurer(Protocol):
    harsh: tuple[str, ...]

    def table(self) -> Any:
        """The policy table so far."""

    def judge(self, run: Any) -> tuple[float, float]:
        """The true gain of a run's plan, and of the best standing discounts."""

    def live(self, run: Any) -> None:
        """Pay the run's first discounts, and add a period."""


class Own:
    harsh = worlds.HARSH

    def __init__(self, world: str, count: int, seed: int, piloted: bool) -> None:
        self._world = worlds.World.piloted(world, count, seed, share=0.15 if piloted else 0.0)

    def table(self) -> Any:
        return self._world.table()

    def judge(self, run: Any) -> tuple[float, float]:
        plan = self._world.discounts(run.table("plan"))
        return self._world.gain(plan), self._world.best_gain(len(plan), run.budget[0])

    def live(self, run: Any) -> None:
        self._world.live(self._world.discounts(run.table("plan"))[0])


class Outside:
    """A script with the functions `start`, `judge` and `live`, which work through a folder."""

    def __init__(
        self, script: dict[str, Any], folder: Path, world: str, count: int, seed: int, piloted: bool
    ) -> None:
        self._script, self._folder, self._seed = script, folder, seed
        script["start"](folder, world, count, 0.15 if piloted else 0.0, seed)
        self.harsh = tuple(name for name in self.table() if name.startswith("harsh"))

    def table(self) -> Any:
        return pd.read_parquet(self._folder / "policies.parquet")

    def judge(self, run: Any) -> tuple[float, float]:
        gains = self._script["judge"](self._folder, Path(run.out))
        return gains["plan"], gains["best"]

    def live(self, run: Any) -> None:
        self._script["live"](self._folder, Path(run.out), self._seed)


def outside_module(script: Path) -> Any:
    """A module with `WORLDS`, `start` and `judge`, which may import its neighbours."""
    sys.path.append(str(script.parent))
    return import_module(script.stem)


def insurer(
    script: Path | None, folder: Path, world: str, count: int, seed: int, piloted: bool = True
) -> Insurer:
    """The outside one, if there is one and it has this world."""
    if script and world in (loaded := runpy.run_path(str(script)))["WORLDS"]:
        return Outside(loaded, folder / "insurer", world, count, seed, piloted)
    return Own(world, count, seed, piloted)
