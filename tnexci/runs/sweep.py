"""A job at several values of one parameter, with each state starting from its neighbour's."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tnexci.ctm.contract import contract
from tnexci.engine import engine_keywords
from tnexci.errors import InputError
from tnexci.ground.optimize import optimize
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare
from tnexci.models.bulk.model import magnet_of
from tnexci.models.file import model_table, read_model, with_settings
from tnexci.models.fingerprint import digest, of_model, of_state
from tnexci.models.model import Model
from tnexci.neutron.elastic import MomentPattern, pattern_of
from tnexci.runs.archive import layout
from tnexci.runs.archive.model import read_arrays, write_arrays
from tnexci.runs.archive.sweep import SWEEP, Stop, Sweep, folder_of, lowest, write_sweep
from tnexci.runs.job.description import Job, read_job
from tnexci.runs.job.tables import plain
from tnexci.runs.job.waves import WaveJob
from tnexci.runs.run import run
from tnexci.support.checks import as_array, as_list, known_name, recognised, within
from tnexci.support.diagnostics import Diagnostic, collected, recorded, warn
from tnexci.support.expressions import parse_numbers
from tnexci.support.hdf5 import member, new_file, read_texts, write_texts
from tnexci.support.progress import bar
from tnexci.support.toml import SECTIONS, read_toml
from tnexci.support.writing import check_ending, writable
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state, write_state
from tnexci.waves.modes import Waves

_MOST_VALUES = 1000
_SAME_MOMENT = 0.02  # two directions that differ by less have found one state


def sweep(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    workers: int | None = None,
    backend: str | None = None,
    device: str | None = None,
    differentiation: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Do a job at each value that its [sweep] lists for one parameter, such as `h = [0, 1, 2]`.

    The values are gone through forwards and backwards, and the lower state is kept. Calling it
    again continues where it stopped, and with further values it reuses what it can.

    Args:
        job: A run file or a mapping, as for `run`. With no [spectrum], only the states are found.
        output: The HDF5 file of the sweep. The states and the results are kept beside it, in a
            folder of the same name with ".runs" added.
        workers, backend, device, differentiation, progress: As for `run`.
    """
    engine: dict[str, Any] = {
        "backend": backend,
        "device": device,
        "differentiation": differentiation,
    }
    with nullcontext() if isinstance(job, Mapping) else within(job):
        name, values, sections, has_spectra = _read(job)
        jobs = [read_job(each, **engine) for each in sections]
        if any(isinstance(x, Job) and (x.below or not x.ground.search) for x in jobs):
            raise InputError("a sweep searches for its own states, so [state] needs one D")
    if (path := writable(output)).exists():
        with layout.reading(path, SWEEP):  # which leaves any other file alone
            pass
    else:
        check_ending(output, "HDF5")
    (folder := folder_of(path)).mkdir(exist_ok=True)
    with bar(progress, "states", " values", 2 * len(jobs)) as shown:
        passes: list[list[Stop]] = [[], []]
        for stops, ordered in zip(passes, (jobs, jobs[::-1]), strict=True):
            for stop in _stops(ordered, folder):
                stops.append(stop)
                shown.update()
    passes[1].reverse()
    with collected() as lines:
        warn(_doubts(name, values, passes))
    warn(map(recorded, lines))
    runs: list[str] = []
    for each, stop in zip(sections, lowest(passes), strict=True) if has_spectra else ():
        state = {} if stop.state is None else {"state": stop.state}
        runs.append(f"{_name_of(jobs[len(runs)], stop.state, 'contraction', 'spectrum')}.h5")
        run(each | state, folder / runs[-1], workers=workers, progress=progress, **engine)
    write_sweep(path, name, values, passes, _field_axis(jobs, values), runs, lines)
    return Sweep(path)


def _read(job: Any) -> tuple[str, list[float], list[dict[str, Any]], bool]:
    """The parameter, its values, the sections of a run for each, and whether spectra are wanted."""
    if not isinstance(job, Mapping | str | os.PathLike):
        raise InputError(f"a job is the name of a run file or a mapping, not {job!r}")
    given, folder = (
        (job, Path()) if isinstance(job, Mapping) else (read_toml(job)[0], Path(job).parent)
    )
    sections = recognised(given, SECTIONS, "section")
    if not isinstance(swept := sections.pop("sweep", None), Mapping) or len(swept) != 1:
        raise InputError("give one parameter and its values under [sweep], as in h = [0, 0.5, 1]")
    model, table = sections.get("model"), None
    if not isinstance(model, Model):
        model, table = read_model(model_table(sections), folder)
    model.refuse_fermions("a sweep")
    with within("[sweep]"):
        ((name, listed),) = swept.items()
        if not model.parameters:
            raise InputError("the model has no parameter to sweep; name it under [parameters]")
        name = name if name in model.parameters else known_name(name, model.parameters, "parameter")
        values = as_array(parse_numbers(as_list(listed, name)), name)
        if values.ndim != 1 or np.iscomplexobj(values) or not 1 <= len(values) <= _MOST_VALUES:
            raise InputError(f"{name} must list 1 to {_MOST_VALUES} real numbers")
    rest: dict[str, Any] = {"spectrum": {"momenta": ["G"]}} | sections
    for key in ("crystal", "parameters"):
        rest.pop(key, None)
    if isinstance(state := rest.get("state"), Mapping) and isinstance(state.get("start"), str):
        rest["state"] = {**state, "start": folder / state["start"]}
    models = [
        model.with_parameters(**{name: x}) if table is None else with_settings(table, {name: x})
        for x in values.tolist()
    ]
    return name, values.tolist(), [rest | {"model": x} for x in models], "spectrum" in sections


def _stops(jobs: Sequence[Job | WaveJob], folder: Path) -> Iterator[Stop]:
    """A state cannot leave its cell and frame, so others are tried where they become likelier."""
    last: IPEPS | None = None
    likeliest = None
    for job in jobs:
        if isinstance(job, WaveJob):
            waves = Waves.of(job.model)
            yield Stop(waves.energy, _mean(MomentPattern.of_waves(waves, job.model)), None)
            continue
        assert job.ground.search is not None
        searches, before = [], likeliest
        likeliest = of_state(job.ground.state, tensors=False)
        with suppress(InputError):  # the last state's frame may not fit this model
            if last is not None:
                warm = replace(job.ground.search, start=last, pattern=None, rotation=None)
                prepare(job.model.searched(warm.D), warm)
                searches.append(warm)
        if not searches or likeliest != before:
            searches.append(job.ground.search)
        yield (stop := min((_searched(job, x, folder) for x in searches), key=lambda x: x.energy))
        last = stop.state


def _searched(job: Job, search: SearchOptions, folder: Path) -> Stop:
    """Always as read from its file, so that a resumed sweep goes on from the very same state."""
    file = folder / f"state-{_name_of(job, search.start, 'state')}.h5"
    if not file.exists():
        options: dict[str, Any] = engine_keywords(job.engine)
        options |= {"memory": job.contraction.memory, "blocks": job.contraction.blocks}
        unfinished = file.with_suffix(".search.h5")
        with collected() as lines:
            ground = optimize(job.model, **vars(search), **options, checkpoint=unfinished)
            env = contract(ground.state, search.chi, **options)
        with new_file(file) as saved:
            layout.write_header(saved, layout.PIECE, {})
            write_state(ground.state, saved.create_group("state"))
            write_arrays(saved, energy=ground.energy, moment=_mean(pattern_of(env, job.model)[0]))
            write_texts(saved, "warnings", lines)
        unfinished.unlink(missing_ok=True)
    with layout.reading(file, layout.PIECE) as saved:
        energy, moment = read_arrays(saved, "energy", "moment").values()
        state = IPEPS(*read_state(member(saved, "state")))
        return Stop(energy.item(), moment, state, read_texts(saved, "warnings"))


def _name_of(job: Job | WaveJob, state: IPEPS | None, *sections: str) -> str:
    """A hash of the model, of a state, and of these sections of the job."""
    tables = plain([job.description.get(name) for name in sections])
    return digest(of_model(job.model), of_state(state) if state else "", json.dumps(tables))[:16]


def _mean(pattern: MomentPattern) -> np.ndarray:
    _, shares = pattern.fourier(1e-7, 0.0)
    return np.asarray(shares.sum(axis=(0, 1)).real)


def _field_axis(jobs: Sequence[Job | WaveJob], values: Sequence[float]) -> np.ndarray:
    """The direction of the uniform field at the largest value that has one, or zero."""
    for number in np.argsort(values)[::-1]:
        magnet = magnet_of(jobs[number].model)
        field = -magnet.applied.mean(axis=0)
        if (size := np.linalg.norm(field)) > 1e-9 * magnet.size:
            return np.asarray(field / size)
    return np.zeros(3)


def _doubts(name: str, values: list[float], passes: list[list[Stop]]) -> Iterator[Diagnostic]:
    for value, stop in zip(values, lowest(passes), strict=True):
        for code, message, category in map(recorded, stop.warnings):
            yield Diagnostic(code, f"at {name} = {value:g}, {message}", category)
    sizes = np.linalg.norm([[stop.moment for stop in stops] for stops in passes], axis=-1)
    if apart := [f"{x:g}" for x in np.array(values)[np.ptp(sizes, axis=0) > _SAME_MOMENT]]:
        yield Diagnostic(
            "hysteresis",
            f"the two directions end in different states at {name} = {', '.join(apart)}, as they "
            "do near a transition of first order. The lower was taken",
        )
