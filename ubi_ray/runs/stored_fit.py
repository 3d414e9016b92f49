"""What `estimate` learnt, kept beside its drivers table so that `quote` can estimate new drivers.

It is JSON. An array or one of XGBoost's own model files is stored in it as base64.
"""

import json
from base64 import b64decode, b64encode
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from ubi_ray.errors import InputError
from ubi_ray.programme.driver_model import DriverModel
from ubi_ray.risk.trained import Feature, booster_from
from ubi_ray.runs.folder import FORMAT_VERSION, read_versioned
from ubi_ray.runs.provenance import FIT_FILE
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class StoredFit:
    """The model of drivers, and what it was given. The fields' names are stored keys.

    Attributes:
        periods: The number of periods that it was learnt from.
        features: Those of its panels.
        risk_model: The stamp of the model that gave the scores, or None if the table had its own.
        scored_on: That model's features, with the footings that the table settled.
        severity: The one cost of a claim, wherever there was no other.
        seed: That of the run, which put drivers into folds.
    """

    model: DriverModel
    periods: int
    features: tuple[Feature, ...]
    risk_model: str | None
    scored_on: tuple[Feature, ...]
    severity: float | None
    seed: int

    def write(self, folder: Location) -> None:
        """Store this in a drivers table's folder."""
        (fit,) = _adapter().dump_python([self])
        content = json.dumps({"format_version": FORMAT_VERSION, "fit": fit}, default=_encoded)
        (folder / FIT_FILE).write(content.encode())

    @classmethod
    def beside(cls, folder: Location) -> "StoredFit":
        """Return the fit in a drivers table's folder, or raise InputError if it is not whole."""
        content = read_versioned(folder / FIT_FILE, "a drivers table from estimate")
        try:
            return _adapter().validate_python([_decoded(content["fit"])])[0]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{folder / FIT_FILE}: is damaged. Make the run again.") from error


@cache
def _adapter() -> TypeAdapter[list[StoredFit]]:
    """Return the converter of a fit. Only inside a list can its classes be given these settings."""
    config = ConfigDict(arbitrary_types_allowed=True, extra="forbid")
    return TypeAdapter(list[StoredFit], config=config)


def _encoded(value: Any) -> Any:
    """Return a numpy number, an array or a booster in a form that JSON can hold."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        content = b64encode(value.tobytes()).decode()
        return {"$array": content, "type": value.dtype.str, "shape": value.shape}
    return {"$booster": b64encode(value.save_raw("ubj")).decode()}


def _decoded(value: Any) -> Any:
    """Return some JSON with the arrays and boosters in it restored."""
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        flat = np.frombuffer(b64decode(value["$array"]), value["type"])
        return flat.reshape(value["shape"]).copy()
    if "$booster" in value:
        return booster_from(b64decode(value["$booster"]))
    return {name: _decoded(own) for name, own in value.items()}
