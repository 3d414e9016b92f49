"""A finished run, with all that it stored by which to quote."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Keys
from ubi_ray.earnback.bill import BillUncertainty
from ubi_ray.errors import InputError
from ubi_ray.runs import model_folder
from ubi_ray.runs.folder import SUMMARY
from ubi_ray.runs.model_folder import LoadedModel, StoredModel
from ubi_ray.runs.provenance import FIT_FILE, Conventions, Provenance
from ubi_ray.runs.stored import StoredRun
from ubi_ray.runs.stored_fit import StoredFit
from ubi_ray.stages.records import Wanted
from ubi_ray.tables import ids, outputs
from ubi_ray.tables.storage import Location


class Lookup(NamedTuple):
    """Some `keys` in ascending order, each with a value."""

    keys: Keys
    values: Keys

    @classmethod
    def of(cls, keys: list[Keys], values: list[Keys]) -> "Lookup":
        """Return the look-up of some parts, in which a repeated key has its least value."""
        own, theirs = (np.concatenate([np.zeros(0, np.uint64), *each]) for each in (keys, values))
        order = np.lexsort((theirs, own))
        return cls(own[order], theirs[order])

    def find(self, keys: Keys) -> tuple[Bools, Keys]:
        """Return a mask of the `keys` that are there, and their values."""
        places = np.searchsorted(self.keys, keys)
        found = places < len(self.keys)
        found[found] = self.keys[places[found]] == keys[found]
        return found, self.values[places[found]]


@dataclass(frozen=True)
class LoadedRun:
    """A run that is ready to quote from.

    Attributes:
        fit: It is None if the run's offers need no estimates, or if it can give none.
        model: The risk model, if the fit has one. Its `boosters` are held in memory.
        drivers: The keys of the run's own drivers.
        by_features: The key of each of those drivers, under a hash of their latest features.
    """

    stored: StoredRun
    provenance: Provenance | None
    fit: StoredFit | None
    model: StoredModel | None
    boosters: LoadedModel | None
    drivers: Lookup
    by_features: Lookup

    @property
    def conventions(self) -> Conventions:
        """How the run's policy table was read, or the defaults if it does not say."""
        return (self.provenance and self.provenance.conventions) or Conventions()

    @property
    def bill(self) -> BillUncertainty:
        """How far the shares of their stakes that drivers earn may be out."""
        return (self.provenance and self.provenance.bill) or BillUncertainty()

    @property
    def wanted(self) -> Wanted:
        """What a table of new drivers' policies must have."""
        features = (*self.fit.scored_on, *self.fit.features) if self.fit else ()
        kinds = {each.name: each.labels is not None for each in features}
        is_enough = self.fit or not _needs_estimates(self.stored)
        return Wanted(kinds if is_enough else None, self.conventions)


def _needs_estimates(stored: StoredRun) -> bool:
    """Return whether offers go by a driver's risk, or must state their usual rate and its cost."""
    return stored.planned.filed is None or stored.summary.offer is not None


class RunToQuote(NamedTuple):
    """Where a run is, which is light enough to send to workers. `stamp` changes if the run does."""

    folder: Location
    model: Location | None  # of --model
    stamp: str

    @classmethod
    def at(cls, folder: Location, model: str | None) -> "RunToQuote":
        """Return the run in a folder, or raise InputError if there is none with a plan."""
        given = Location.of(model, folder.endpoint) if model else None
        return cls(folder, given, repr(StoredRun.at(folder).summary.header))

    def load(self) -> LoadedRun:
        """Return the run. Each process keeps the last one that it loaded."""
        return _load(self)


@lru_cache(maxsize=1)
def _load(run: RunToQuote) -> LoadedRun:
    stored, drivers = StoredRun.at(run.folder), run.folder / "drivers"
    has_fit = _needs_estimates(stored) and (drivers / FIT_FILE).is_file()
    fit = StoredFit.beside(drivers) if has_fit else None
    model = _risk_model(stored, fit, run.model) if fit and fit.risk_model else None
    provenance, keys = Provenance.beside(drivers), []
    roles = provenance.conventions.roles if provenance and provenance.conventions else None
    if roles is None or "driver_id" in roles:  # and otherwise its ids are only row numbers
        keys = [ids.hashes(x["driver_id"]) for x in outputs.read_batches(run.folder / "plan")]
    boosters, known = model.load() if model else None, (Lookup.of(keys, keys), _by_features(model))
    return LoadedRun(stored, provenance, fit, model, boosters, *known)


def _risk_model(stored: StoredRun, fit: StoredFit, given: Location | None) -> StoredModel:
    """Return the model that scored the run's drivers: the `given` one, or else the run's own.

    A run of `optimize` has none, so there it is sought beside the drivers table that was read.
    """
    folders = [stored.folder]
    for each in stored.summary.header.inputs:
        if each.table == "drivers":
            folders.append(Location.of(each.name, stored.folder.endpoint).parent)
    found = given or next((x for x in folders if (x / "model/model.json").exists()), None)
    if found is None or (model := StoredModel.at(found)).as_input().stamp != fit.risk_model:
        raise InputError(
            f"{found or stored.folder}: does not hold the model that scored the drivers of "
            f"{stored.folder}. Give that model, or the run of estimate that holds it, with --model."
        )
    return replace(model, design=replace(model.design, features=fit.scored_on))


def _by_features(model: StoredModel | None) -> Lookup:
    """Return the keys of the drivers of the run that holds a model, by their features' hashes."""
    hashes, keys = [], []
    if model and (model.folder.parent / SUMMARY).exists():
        for table in outputs.read_batches(model.folder.parent / "features"):
            matrix = model_folder.encode(table, model.design.features)
            hashes.append(model_folder.fingerprints(matrix))
            keys.append(ids.hashes(table["driver_id"]))
    return Lookup.of(hashes, keys)
