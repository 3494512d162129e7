"""A job, read and checked in full: nothing that it says can be refused once the work has begun."""

import copy
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tnexci.ctm.contract import ContractionOptions, as_blocks, engine_for, stand_in
from tnexci.ctm.environment import Environment
from tnexci.engine import Engine, engine_keywords, get_engine
from tnexci.errors import InputError
from tnexci.interpolation.region import Region, region_of
from tnexci.ladder.climb import bond_dimensions, for_each, is_list
from tnexci.models.bulk.model import BulkModel
from tnexci.models.bulk.momenta import in_plane
from tnexci.models.file import read_model
from tnexci.models.model import Model
from tnexci.probes.file import read_probe
from tnexci.runs.job.experiment import (
    check_spectra,
    default_fwhm,
    domain_momenta,
    read_experiment,
    symmetrized,
)
from tnexci.runs.job.momenta import Momenta, read_momenta
from tnexci.runs.job.state import Ground, read_ground
from tnexci.runs.job.tables import CONTRACTING, SOLVING, plain, read_tables, wants_waves
from tnexci.runs.job.waves import WaveJob, read_wave_job
from tnexci.spectra.matrices.operators import known_operators
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions, as_operators
from tnexci.spectra.outer import as_layer, check_options, for_every_phase
from tnexci.spectra.plan import Plan
from tnexci.spectra.star import by_spins
from tnexci.support.checks import Vector, as_flag, known_name, positive_number, within
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    ground: Ground
    contraction: ContractionOptions
    spectrum: SpectrumOptions
    momenta: Momenta
    labels: tuple[str, ...]  # one for each momentum, mostly empty
    engine: Engine
    description: dict[str, Any]  # the tables with defaults filled in, in JSON's types
    text: str
    domains: dict[Vector, int]  # further momenta for [neutron], each with the first that needs it
    interpolate: float | None  # the error to aim for, if not every momentum is to be solved
    region: Region | None  # that the momenta cover
    below: "Job | None" = None  # in a ladder, the same job at the D before
    has_default_fwhm: bool = False
    has_default_symmetrize: bool = False

    @property
    def bonds(self) -> list[int]:
        """The D of each rung up to this one."""
        return [*(self.below.bonds if self.below else []), bond_dimension(self.ground.state)]

    @property
    def points(self) -> list[Vector]:
        """Where the tensors are solved."""
        return [in_plane(self.model, k) for k in self.momenta]

    @property
    def needed(self) -> list[Vector]:
        return [*self.points, *self.domains]

    def of_layer(self, env: Environment | None) -> "Job":
        """As the solver sees it. Without an environment, the field from outside is left out."""
        if not isinstance(self.model, BulkModel):
            return self
        bare = self.model.layer.inner, for_every_phase(self.model, self.spectrum)
        model, spectrum = bare if env is None else as_layer(env, self.model, self.spectrum)
        return replace(self, model=model, spectrum=spectrum, momenta=tuple(self.points))

    def with_ground(self, ground: Ground) -> "Job":
        """With this state or search, whose defaults the description then shows."""
        keys = ("chi", "symmetry", "seed") if ground.search else ()
        shown = {key: getattr(ground.search, key) for key in keys}
        tables = self.description | ({"state": self.description["state"] | shown} if keys else {})
        return replace(self, ground=ground, description=tables)

    def continuing(self, energy_scale: float, symmetrize: bool, tolerance: object) -> "Job":
        """With the defaults of a stored run, at every D."""
        model, tables = self.model.with_energy_scale(energy_scale), copy.deepcopy(self.description)
        spectrum = copy.copy(self.spectrum)  # unchecked: other operators are refused by name later
        if self.has_default_symmetrize:
            spectrum.symmetrize = tables["spectrum"]["symmetrize"] = symmetrize
        if (
            spectrum.tolerance is None and tolerance == spectrum.aim
        ):  # the default of earlier versions
            spectrum.tolerance = tables["spectrum"]["tolerance"] = spectrum.aim
        if self.has_default_fwhm:
            tables["neutron"]["fwhm"] = default_fwhm(model, spectrum, tables["neutron"]["energy"])
        below = self.below and self.below.continuing(energy_scale, symmetrize, tolerance)
        return replace(self, model=model, spectrum=spectrum, description=tables, below=below)


def read_job(
    job: Any,
    backend: str | None = None,
    device: str | None = None,
    differentiation: str | None = None,
    model_table: Mapping[str, Any] | None = None,
    interpolate: float | None = None,
    is_dry: bool = False,
) -> Job | WaveJob:
    """From a run file or a mapping. The next five arguments replace what the job says.

    A job that `is_dry` serves only for an estimate, since its order may be a guess.
    """
    tables, folder, text = read_tables(job, model_table)
    if interpolate is not None:
        tables["spectrum"]["interpolate"] = interpolate
    with _in_file(job):
        if not isinstance(model := tables["model"], Model):
            model, tables["model"] = read_model(model, folder)
        if wants_waves(tables):
            return read_wave_job(tables, model, text)
        rungs = _rungs(tables)
    read, engine = None, {"backend": backend, "device": device, "differentiation": differentiation}
    for rung in rungs:
        below, read = read, _read_rung(job, model, rung, folder, text, engine, is_dry)
        if below is not None:
            shown = read.description["state"] | {"D": below.bonds + read.bonds}
            read = replace(read, below=below, description=read.description | {"state": shown})
    assert read is not None
    return read


def _in_file(job: object) -> AbstractContextManager[None]:
    """Errors name the run file, if there is one."""
    return nullcontext() if isinstance(job, Mapping) else within(job)


def _rungs(tables: dict[str, Any]) -> list[dict[str, Any]]:
    """The tables of each D, if there are several."""
    if isinstance(state := tables["state"], IPEPS) or not is_list(state.get("D")):
        return [tables]
    with within("[state]"):
        bonds = bond_dimensions(state["D"])
        states = for_each(state, bonds)
    with within("[contraction]"):
        contractions = for_each(tables["contraction"], bonds)
    each = zip(bonds, states, contractions, strict=True)
    changes = ({"state": search | {"D": bond}, "contraction": ctm} for bond, search, ctm in each)
    return [tables | changed | {"spectrum": {**tables["spectrum"]}} for changed in changes]


def _read_rung(
    job: object,
    model: Model,
    tables: dict[str, Any],
    folder: Path,
    text: str,
    overrides: dict[str, Any],
    is_dry: bool,
) -> Job:
    with _in_file(job):
        with within("[contraction]"):
            table = tables["contraction"]
            blocks = as_blocks(table.get("blocks", "auto"))
        with within("[state]"):
            ground = read_ground(tables["state"], model, folder, is_dry, blocks)
        model.check_fit(ground.state)
        with within("[contraction]"):
            given: dict[str, Any] = {"chi": default_contraction_chi(ground.state)}
            contraction = ContractionOptions(**given | _among(table, CONTRACTING))
    engine = _engine(job, table, overrides)
    with _in_file(job), within("[contraction]"):
        engine_for(ground.state, contraction.chi, engine, blocks)  # refuses blocks that cannot be
    with _in_file(job), within("[spectrum]"):
        momenta, labels = read_momenta(tables["spectrum"], model)
        if (is_bulk := isinstance(model, BulkModel)) and "interpolate" in tables["spectrum"]:
            raise InputError("crystals and bonds outside the network take no interpolate")
        region = None if is_bulk else region_of(ground.state.lattice, momenta)
        interpolate = _interpolate(tables["spectrum"], region)
        spectrum = _solving(tables["spectrum"], ground.state, model)
        spectrum.check_fits(ground.state)
        model = model if is_bulk else spectrum.suited(model)
        if (leaves_open := "symmetrize" not in tables["spectrum"]) and "neutron" in tables:
            spectrum = symmetrized(ground.state, spectrum)
        if is_bulk:
            check_options(spectrum)
        if spectrum.symmetrize:  # which refuses operators that cannot be moved
            by_spins(model.lattice, model.physical_dim, spectrum.operators)
        spectrum.checked_scheme(engine)
        if spectrum.sector is not None:  # which the state, the model or the operators may rule out
            sums = LatticeSums(stand_in(ground.state, 1), model, spectrum)
            Plan(sums, next(iter(momenta)), spectrum)
    domains, neutron = {}, tables.get("neutron", {"fwhm": 0})
    has_default_fwhm = getattr(neutron, "keywords", neutron).get("fwhm") is None
    if "neutron" in tables:
        with _in_file(job), within("[neutron]"):
            model.refuse_fermions("a neutron experiment")
            experiment = read_experiment(tables["neutron"], tables["model"], model, spectrum)
            check_spectra(experiment, ground.state, spectrum, "grid" in tables["spectrum"], model)
        tables["neutron"] = experiment.keywords
        if not (interpolate and isinstance(momenta, np.ndarray)):  # or the grid serves them all
            domains = domain_momenta(experiment, ground.state, spectrum, list(momenta), model)
        if domains and not is_bulk:
            turns = experiment.turned(np.array(list(momenta)))
            region = region_of(ground.state.lattice, momenta, turns)
    tables["contraction"] |= contraction.deciding() | engine_keywords(engine)
    tables["spectrum"] |= vars(spectrum)
    read = Job(
        *(model, ground, contraction, spectrum, momenta, labels, engine, plain(tables), text),
        *(domains, interpolate, region),
        has_default_fwhm=has_default_fwhm,
        has_default_symmetrize=leaves_open,
    )
    return read.with_ground(ground)


def _engine(job: object, table: dict[str, Any], overrides: dict[str, Any]) -> Engine:
    """The job's device and differentiation go with its backend, and not with another."""
    written = {"backend": "numpy"} | _among(table, tuple(overrides))
    given = {key: value for key, value in overrides.items() if value is not None}
    if "backend" not in given:
        with _in_file(job), within("[contraction]"):
            return get_engine(**written | given)
    is_same = len({str(each["backend"]).strip().lower() for each in (written, given)}) == 1
    return get_engine(**(written if is_same else {}) | given)


def default_contraction_chi(state: IPEPS) -> int:
    return max(16, 3 * bond_dimension(state) ** 2)


def _interpolate(table: Mapping[str, Any], region: Region | None) -> float | None:
    if "interpolate" not in table:
        return None
    if region is None:
        raise InputError("interpolate goes only with a path, or with a grid of at least 2 × 2")
    return positive_number("interpolate", table["interpolate"], below=1)


def _solving(table: Mapping[str, Any], state: IPEPS, model: Model) -> SpectrumOptions:
    as_flag("symmetry", table.get("symmetry", True))
    given = _among(table, SOLVING)
    given["operators"] = _operators(table.get("operators"), state, model)
    return SpectrumOptions(**given)


def _among(table: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key in keys}


def _operators(given: Any, state: IPEPS, model: Model) -> tuple[Any, ...] | None:
    given = [given] if isinstance(given, Mapping) else given
    if isinstance(given, list | tuple):
        with within("a probe among the operators"):
            given = [read_probe(op, model) if isinstance(op, Mapping) else op for op in given]
    operators = as_operators(given.split(",") if isinstance(given, str) else given)
    if operators is None:
        return None
    distinct: dict[Any, Any] = {}
    for number, op in enumerate(operators):
        op = (
            known_name(op, known_operators(state.lattice), "operator")
            if isinstance(op, str)
            else op
        )
        distinct[op if isinstance(op, str) else number] = op
    return tuple(distinct.values())
