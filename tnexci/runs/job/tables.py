"""The tables of a run file, with every key recognised and no value interpreted yet."""

import inspect
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from tnexci.ctm.contract import ContractionOptions
from tnexci.errors import InputError
from tnexci.ground.options import SearchOptions
from tnexci.models.file import BESIDE, has_name, model_table, refuse_outside_model
from tnexci.models.file import KEYS as MODEL_KEYS
from tnexci.models.model import Model
from tnexci.neutron import Experiment
from tnexci.probes.file import as_table
from tnexci.probes.probe import Probe
from tnexci.spectra.options import SpectrumOptions
from tnexci.support.checks import nearest_name, recognised, within
from tnexci.support.text import quote
from tnexci.support.toml import SECTIONS, read_toml
from tnexci.system.momenta import MomentumPath
from tnexci.system.state import IPEPS

SPIN_WAVES = "spin-waves"
LOADING = ("lattice", "legs", "unfold")
SEARCHING = tuple(
    f.name for f in fields(SearchOptions) if f.name not in ("D", "rotation", "pattern")
)
CONTRACTING = tuple(field.name for field in fields(ContractionOptions))
SOLVING = tuple(field.name for field in fields(SpectrumOptions))
KEYS = {
    "model": ("name", *MODEL_KEYS),  # and the parameters of a ready-made one
    "state": ("file", "D", "example", "rotation", "pattern", *LOADING, *SEARCHING),
    "contraction": (*CONTRACTING, "backend", "device", "differentiation"),
    "spectrum": ("momenta", "path", "points", "grid", "labels", "interpolate", *SOLVING),
    "neutron": tuple(inspect.signature(Experiment).parameters),
}
_OBJECTS = {"model": Model, "state": IPEPS, "neutron": Experiment}


def read_tables(job: Any, model: Mapping[str, Any] | None) -> tuple[dict[str, Any], Path, str]:
    """With the folder that files are relative to, and the text. A table may be an object."""
    if isinstance(job, Mapping):
        return _tables(job, model), Path(), ""
    if not isinstance(job, str | os.PathLike):
        raise InputError(f"a job is the name of a run file or a mapping, not {quote(job)}")
    tables, text = read_toml(job)
    with within(job):
        return _tables(tables, model), Path(job).parent, text


def _tables(job: Mapping[Any, Any], model: Mapping[str, Any] | None) -> dict[str, Any]:
    for key, value in job.items():
        if not isinstance(value, Mapping | Model | IPEPS | Experiment):
            _refuse_if_misplaced(key, None)
        refuse_outside_model(key)
    tables = recognised(job, SECTIONS, "section")
    for name in ("sweep", "fit"):  # a run takes the values under [parameters]
        tables.pop(name, None)
    beside = {name: tables.pop(name) for name in BESIDE if name in tables}
    if model is not None:
        tables["model"] = model
    elif isinstance(tables.get("model"), Mapping):
        tables["model"] = model_table(tables | beside)
    elif beside and "model" in tables:
        raise InputError(f"[{next(iter(beside))}] goes with a [model] section, not with a Model")
    for name in ("model", "spectrum") if wants_waves(tables) else ("model", "state", "spectrum"):
        if name not in tables:
            waves = f', which only method = "{SPIN_WAVES}" does without' * (name == "state")
            raise InputError(f"the section [{name}] is missing{waves}")
    tables.setdefault("contraction", {})
    for name, table in tables.items():
        if isinstance(table, _OBJECTS.get(name, ())):
            continue
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a section, [{name}], not {quote(table)}")
        with within(f"[{name}]"):
            given = {key: value for key, value in table.items() if value is not None}
            for key in table:
                _refuse_if_misplaced(key, name)
                if name == "model" and key in ("rotation", "pattern") and has_name(given):
                    raise InputError(f"{key} belongs in [state], for a ready-made model")
            tables[name] = given if name == "model" else recognised(given, KEYS[name], "key")
    return {name: tables[name] for name in KEYS if name in tables}


def wants_waves(tables: Mapping[str, Any]) -> bool:
    table = tables.get("spectrum")
    methods = (
        (x for key, x in table.items() if _is(key, "method")) if isinstance(table, Mapping) else ()
    )
    return any(_is(method, SPIN_WAVES) for method in methods)


def _is(given: object, name: str) -> bool:
    return nearest_name(str(given), [name], 1.0) is not None


def _refuse_if_misplaced(key: Any, section: str | None) -> None:
    homes = [name for name, keys in KEYS.items() if key in keys]
    if homes and section not in homes:
        raise InputError(f"{key} belongs in {' or '.join(f'[{home}]' for home in homes)}")


def only_with(table: Mapping[str, Any], keys: Iterable[str], needed: str) -> None:
    for key in keys:
        if key in table and needed not in table:
            raise InputError(f"{key} goes only with {needed}")


def as_file(name: str, value: Any, folder: Path) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the name of a file, not {quote(value)}")
    return folder / os.path.expanduser(value)


def plain(value: Any) -> Any:
    """In JSON's types. What has none is described, and NaN or infinity becomes null."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Probe):
            return as_table(item)
        if isinstance(item, MomentumPath):
            return {"momenta": item.momenta, "labels": item.labels}
        return os.fspath(item) if isinstance(item, os.PathLike) else repr(item)

    return json.loads(json.dumps(value, default=convert), parse_constant=lambda _: None)
