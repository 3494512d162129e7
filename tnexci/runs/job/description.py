"""A job, read and checked in full: nothing that it says can be refused once the work has begun."""

import inspect
import json
import os
import unicodedata
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.ctm.automatic import as_chi
from tnexci.derivatives.schemes import as_scheme
from tnexci.engine import Engine, get_engine
from tnexci.errors import InputError
from tnexci.files.notation import PATH_POINTS, parse_corners
from tnexci.files.text import quote
from tnexci.memory import bond_dimension
from tnexci.models import MODELS, build
from tnexci.runs.job.groups import stand_in
from tnexci.runs.job.state import Ground, read_ground
from tnexci.runs.job.tables import SOLVING, as_flag, one_among, only_with, read_tables
from tnexci.spectra.excitations import excitations
from tnexci.spectra.matrices.effective import PHASES
from tnexci.spectra.options import as_operators, as_solver, as_window
from tnexci.spectra.symmetry.charges import Selection
from tnexci.spectra.symmetry.detection import detect
from tnexci.support.checks import (
    Vector,
    as_list,
    as_real,
    known_name,
    one_of,
    positive_number,
    whole_number,
    within,
)
from tnexci.system.lattice import Lattice
from tnexci.system.model import Model
from tnexci.system.momenta import MAX_MOMENTA, MomentumPath, parse_number
from tnexci.system.spins import OPERATOR_NAMES
from tnexci.system.state import IPEPS

Momenta = MomentumPath | np.ndarray | tuple[Vector, ...]

_DEFAULTS = {name: p.default for name, p in inspect.signature(excitations).parameters.items()}


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    ground: Ground
    contraction: dict[str, Any]  # the keywords of `contract` that decide the environment
    spectrum: dict[str, Any]  # those of `excitations` that decide a spectrum
    momenta: Momenta
    labels: tuple[str, ...]  # one for each momentum, mostly empty
    engine: Engine
    memory: float | None
    max_steps: int
    description: dict[str, Any]  # the tables with defaults filled in, in JSON's types
    text: str

    @property
    def points(self) -> list[Vector]:
        return [(float(kx), float(ky)) for kx, ky in self.momenta]


def read_job(job: Any, backend: str | None = None, device: str | None = None) -> Job:
    """From a run file or a mapping. A backend given here replaces the job's, and its device."""
    tables, folder, text = read_tables(job)
    with nullcontext() if isinstance(job, Mapping) else within(job):
        with within("[model]"):
            model, tables["model"] = _model(tables["model"])
        with within("[state]"):
            ground = read_ground(tables["state"], model, folder)
        model.frame_terms(ground.state)  # refuses a model that does not fit
        with within("[contraction]"):
            table = tables["contraction"]
            contraction = _contraction(table, ground.state)
            max_steps = whole_number("max_steps", table.get("max_steps", 1000))
            memory = positive_number("memory", table["memory"]) if "memory" in table else None
            if backend is None:
                engine = get_engine(table.get("backend", "numpy"), device or table.get("device"))
    if backend is not None:
        same = str(backend).strip().lower() == str(table.get("backend", "numpy")).strip().lower()
        engine = get_engine(backend, device or (table.get("device") if same else None))
    with nullcontext() if isinstance(job, Mapping) else within(job), within("[spectrum]"):
        momenta, labels = _momenta(tables["spectrum"], ground.state.lattice)
        spectrum = _solving(tables["spectrum"], ground.state, model, engine)
    tables["contraction"] |= contraction | {"backend": engine.name, "device": engine.device}
    tables["spectrum"] |= spectrum
    if ground.search is not None:
        tables["state"] |= {key: ground.search[key] for key in ("chi", "symmetry", "seed")}
    return Job(
        model,
        ground,
        contraction,
        spectrum,
        momenta,
        labels,
        engine,
        memory,
        max_steps,
        plain(tables),
        text,
    )


def plain(value: Any) -> Any:
    """In JSON's types. What has none is described."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, MomentumPath):
            return {"momenta": item.momenta, "labels": item.labels}
        return os.fspath(item) if isinstance(item, os.PathLike) else repr(item)

    return json.loads(json.dumps(value, default=convert))


def _model(table: Mapping[str, Any] | Model) -> tuple[Model, Any]:
    if isinstance(table, Model):
        return table, table
    names = [key for key in table if str(key).strip().lower() == "name"]
    if len(names) != 1:
        for key, value in table.items():
            if isinstance(value, str) and value in MODELS:
                known_name(key, ["name"], "key")
        raise InputError(f"give its name once, as one of {', '.join(MODELS)}")
    name, parameters = known_name(table[names[0]], MODELS, "model"), {}
    for key, value in table.items():
        if key != names[0]:
            with within(key):
                parameters[key] = parse_number(value) if isinstance(value, str) else value
    model = build(name, parameters)
    assert model._recipe is not None
    return model, {"name": name} | model._recipe[1]


def default_chi(state: IPEPS) -> int:
    return max(16, 3 * bond_dimension(state) ** 2)


def _contraction(table: Mapping[str, Any], state: IPEPS) -> dict[str, Any]:
    chi, goal = as_chi(table.get("chi", default_chi(state)), table.get("chi_tolerance"))
    tolerance = positive_number("tolerance", table.get("tolerance", 1e-10), below=1)
    if chi is None:
        return {"chi": "auto", "tolerance": tolerance, "chi_tolerance": goal}
    return {"chi": chi, "tolerance": tolerance}


def _momenta(table: Mapping[str, Any], lattice: Lattice) -> tuple[Momenta, tuple[str, ...]]:
    kind = one_among(table, ("momenta", "path", "grid"))
    only_with(table, ("points",), "path")
    given = table[kind]
    if kind == "grid":
        if "labels" in table:
            raise InputError("labels go with a path or with momenta, not with a grid")
        grid = lattice.grid(given)
        return grid, ("",) * len(grid)
    if isinstance(given, MomentumPath):
        if "points" in table:
            raise InputError("this path has its points already; leave points out")
        path = given
    elif kind == "path":
        with within("path"):
            corners = parse_corners(given) if isinstance(given, str) else given
            path = lattice.path(corners, table.get("points", PATH_POINTS))
    else:
        listed = [given] if isinstance(given, str) else as_list(given, "momenta")
        if not 1 <= len(listed) <= MAX_MOMENTA:
            raise InputError(f"momenta must list 1 to {MAX_MOMENTA}, not {len(listed)}")
        if all(isinstance(k, int | float) for k in listed):
            raise InputError('momenta is a list of pairs or of texts, as [[3.14, 0]] or ["pi,0"]')
        points = tuple(lattice.momentum(k) for k in listed)
        typed = [k.strip() if isinstance(k, str) and k.isprintable() else "" for k in listed]
        return points, _labels(table.get("labels", typed), len(points), "momentum")
    names = _labels(table.get("labels", path.labels), len(path.ticks), "corner")
    labels = [""] * len(path)
    for tick, name in zip(path.ticks, names, strict=True):
        labels[np.abs(path.distances - tick).argmin()] = name
    return MomentumPath(path.momenta, path.distances, path.ticks, names), tuple(labels)


def _labels(given: Any, count: int, what: str) -> tuple[str, ...]:
    labels = as_list(given, "labels")
    if len(labels) != count:
        raise InputError(f"labels needs one for each {what}, which is {count}, not {len(labels)}")
    for label in labels:
        if (
            not isinstance(label, str)
            or len(label) > 200
            or any(unicodedata.category(c) in ("Cc", "Cs") for c in label)
        ):
            raise InputError(f"a label must be one short line of text, not {quote(label)}")
    return tuple(labels)


def _solving(
    table: Mapping[str, Any], state: IPEPS, model: Model, engine: Engine
) -> dict[str, Any]:
    options = {key: table.get(key, _DEFAULTS[key]) for key in SOLVING}
    scheme = as_scheme(engine, options["scheme"], options["svd_gauge"])
    operators = _operators(table.get("operators"), state)
    options |= {
        "operators": operators,
        "solver": as_solver(options["solver"], operators),
        "tolerance": positive_number("tolerance", options["tolerance"], below=1),
        "min_columns": whole_number("min_columns", options["min_columns"]),
        "symmetry": as_flag("symmetry", options["symmetry"]),
        "scheme": scheme.name,
        "phases": one_of("phases", options["phases"], PHASES),
    }
    if "eta" in table:
        options["eta"] = positive_number("eta", table["eta"])
    if "window" in table:
        options["window"] = as_window(table["window"])
    if "solve_tolerance" in table:
        tolerance = positive_number("solve_tolerance", table["solve_tolerance"], below=0.1)
        options["solve_tolerance"] = tolerance
    if "sector" in table:
        options["sector"] = as_real(table["sector"], "sector")
        Selection(state, detect(stand_in(state, 1), model).charges, options["sector"])
    return options


def _operators(given: Any, state: IPEPS) -> tuple[Any, ...] | None:
    operators = as_operators(given.split(",") if isinstance(given, str) else given)
    if operators is None:
        return None
    found: dict[Any, Any] = {}
    for number, op in enumerate(operators):
        op = known_name(op, OPERATOR_NAMES, "operator") if isinstance(op, str) else op
        state.lattice.operator(op, state.physical_dim)
        found[op if isinstance(op, str) else number] = op
    return tuple(found.values())
