"""A job with a [fit], read and checked in full."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tnexci.ctm.automatic import least_chi
from tnexci.errors import InputError
from tnexci.fitting.data.measurement import DataSet, read_measurement
from tnexci.fitting.observation import BACKGROUNDS, Observation, changed
from tnexci.fitting.parameters import Varied
from tnexci.ladder.climb import bond_dimensions, for_each, is_list
from tnexci.models.file import read_model
from tnexci.models.fingerprint import of_model, of_state
from tnexci.models.model import Model
from tnexci.runs.job.description import read_job
from tnexci.runs.job.experiment import read_experiment
from tnexci.runs.job.tables import as_file, plain, read_tables, wants_waves
from tnexci.spectra.options import SpectrumOptions, as_operators
from tnexci.spectra.result.bulk import spin_vector
from tnexci.support.checks import (
    as_flag,
    as_path,
    nearest_name,
    one_of,
    recognised,
    whole_number,
    within,
)
from tnexci.support.toml import read_toml
from tnexci.system.spins import COMPONENTS
from tnexci.system.state import IPEPS

KEYS = "data", "vary", "columns", "error", "starts", "spin_waves", "background", "directions"
_OF_RUNS = "momenta", "path", "points", "grid", "labels", "interpolate"  # the data have their own
_FREE = "backend", "device", "differentiation", "memory"  # which change no result
_GRID = 12  # from which a powder's intensities are interpolated


@dataclass(frozen=True, eq=False)
class FitJob:
    varied: Varied
    observation: Observation
    starts: int
    is_guided: bool  # by spin waves
    rungs: list[dict[str, Any]]  # for each D, a run with no [model]; none for spin waves alone
    description: dict[str, Any]
    identity: str  # of all that decides the result
    sources: list[Any]  # the files that it reads


def read_fit_job(job: Any, engine: Mapping[str, Any], model_table: Any = None) -> FitJob:
    """`engine` and `model_table` replace what the job says."""
    is_mapping = isinstance(job, Mapping)
    given = job if is_mapping else read_toml(as_path(job, "a job that is no mapping"))[0]
    folder = Path() if is_mapping else Path(job).parent
    with nullcontext() if is_mapping else within(job):
        tables = _tables(given, model_table)
        if not isinstance(model := tables["model"], Model):
            model, tables["model"] = read_model(model, folder)
        model.refuse_fermions("a fit")
        options, spectrum = tables["fit"], tables.get("spectrum", {})
        with within("[spectrum]"):
            given = spectrum.get("operators", COMPONENTS)
            operators = as_operators(given.split(",") if isinstance(given, str) else given) or ()
            list(map(spin_vector, operators))
        experiment, has_fwhm = None, False
        if "neutron" in tables:
            with within("[neutron]"):
                neutron = dict(getattr(tables["neutron"], "keywords", tables["neutron"]))
                has_fwhm = neutron.get("fwhm") is not None
                neutron |= {} if has_fwhm else {"fwhm": 1.0}  # which modes never use
                experiment = read_experiment(neutron, tables["model"], model, SpectrumOptions())
        with within("[fit]"):
            if missing := [key for key in ("data", "vary") if key not in options]:
                raise InputError(f"{missing[0]} is missing")
            varied = Varied(model, options["vary"])
            length = experiment.length if experiment else None
            data = read_measurement(options, folder, model.crystal is not None, length)
            if data.bins is not None and not has_fwhm:
                raise InputError(
                    "intensities need the instrument's resolution: give fwhm in [neutron]"
                )
            if data.bins is None and "background" in options:
                raise InputError("background goes with intensities, and these data are modes")
            background = one_of("background", options.get("background", "constant"), BACKGROUNDS)
            directions = whole_number("directions", options.get("directions", 1000))
            observation = Observation(data, operators, experiment, background, directions)
            count = len(varied.names) + len(observation.scaled(data.errors, data.values)[1])
            if len(data.values) < count:
                raise InputError(f"{len(data.values)} data point(s) cannot fix {count} parameters")
            starts = whole_number("starts", options.get("starts", 5))
            is_guided = as_flag("spin_waves", options.get("spin_waves", True))
            is_quantum = "state" in tables and not wants_waves(tables)
            if not (is_guided or is_quantum):
                raise InputError("without spin waves, a fit needs a [state] and a quantum method")
        rungs = _rungs(tables, model, observation, engine) if is_quantum else []
        sources = [as_file("data", x, folder) for x in [options["data"]] if not hasattr(x, "keys")]
        for rung in rungs:
            if not isinstance(start := rung["state"].get("start"), IPEPS | None):
                sources.append(as_file("start", start, folder))
                rung["state"]["start"] = sources[-1]
            read_job({"model": model} | rung, is_dry=True)  # to refuse now what a run would later
    shown = {key: x for key, x in options.items() if key != "data" or not hasattr(x, "keys")}
    tables |= {"fit": shown} | ({"neutron": experiment.keywords} if experiment else {})
    identity = _identity(varied, data, tables, rungs)
    return FitJob(varied, observation, starts, is_guided, rungs, plain(tables), identity, sources)


def _tables(given: Mapping[str, Any], model_table: Any) -> dict[str, Any]:
    """The sections, read as a run's. Stand-ins replace the two that a fit may leave out."""
    keys = [key for key in given if nearest_name(str(key), ["fit"], 1.0)]
    named = {nearest_name(str(key), ["state", "spectrum"], 1.0) for key in given}
    stand_ins: dict[str, Any] = {key: {} for key in ("state", "spectrum") if key not in named}
    tables = read_tables(
        {key: given[key] for key in given if key not in keys} | stand_ins, model_table
    )[0]
    if len(keys) != 1 or not isinstance(options := given[keys[0]], Mapping):
        raise InputError("a fit needs one section [fit], with data and vary")
    with within("[fit]"):
        options = recognised({key: x for key, x in options.items() if x is not None}, KEYS, "key")
    return {key: x for key, x in tables.items() if key not in stand_ins} | {"fit": options}


def _rungs(
    tables: dict[str, Any], model: Model, observation: Observation, engine: Mapping[str, Any]
) -> list[dict[str, Any]]:
    state, data = tables["state"], observation.data
    with within("[state]"):
        if isinstance(state, IPEPS) or "D" not in state:
            raise InputError(
                "a fit optimises the state at each step: give D, and any state as start"
            )
        bonds = bond_dimensions(state["D"]) if is_list(state["D"]) else (state["D"],)
        states = for_each(state, bonds)
    contraction = dict(tables["contraction"])
    if engine.get("backend") not in (None, contraction.get("backend", "numpy")):
        contraction = {key: x for key, x in contraction.items() if key not in engine}
    with within("[contraction]"):
        contractions = for_each(contraction | {k: x for k, x in engine.items() if x}, bonds)
    if data.bins is None:  # modes settle at a smaller χ than the continuum does
        contractions = [
            {"chi": least_chi(whole_number("D", bond))} | each
            for bond, each in zip(bonds, contractions, strict=True)
        ]
    given, experiment = tables.get("spectrum", {}), observation.experiment
    spectrum = {"method": "rpa"} | {key: x for key, x in given.items() if key not in _OF_RUNS}
    needs_grid = False
    if experiment and data.bins is None:  # which leaves modes sharp
        experiment = changed(experiment, q_fwhm=None)
    elif experiment and data.bins is not None:
        width, top = (x / experiment.energy for x in (experiment.keywords["fwhm"], abs(data.bins)))
        spectrum = {"eta": width / 2, "window": [0.0, float(top.max() + width)]} | spectrum
        needs_grid = data.is_powder or "grid" in given or experiment.keywords["q_fwhm"] is not None
    if needs_grid:
        spectrum["grid"] = given.get("grid", _GRID)
    else:
        spectrum["momenta"] = data.distinct[0][:, : 3 if model.crystal else 2].tolist()
    if experiment is None:
        spectrum.setdefault("operators", COMPONENTS)
    neutron = {"neutron": experiment} if experiment else {}
    return [
        {"state": each | {"D": bond}, "contraction": other, "spectrum": spectrum} | neutron
        for bond, each, other in zip(bonds, states, contractions, strict=True)
    ]


def _identity(varied: Varied, data: DataSet, tables: dict[str, Any], rungs: list[Any]) -> str:
    def lasting(table: Any) -> Any:
        if isinstance(table, Mapping):
            return {key: lasting(x) for key, x in table.items() if key not in _FREE}
        return of_state(table) if isinstance(table, IPEPS) else table

    # Where the starts are the same, the way in which the parameters enter may still differ.
    models = [of_model(varied.at(x)) for x in varied.starts(2)] if rungs else []
    options = {key: x for key, x in tables["fit"].items() if key not in ("data", "columns")}
    arrays = [np.asarray(x).tolist() for x in data.arrays().values()]
    parts = [models, options, arrays, tables.get("neutron"), list(map(lasting, rungs))]
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()
