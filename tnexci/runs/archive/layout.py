"""The groups of a result file, laid out in docs/results.md. Its pieces have the same layout."""

import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import unless_damaged
from tnexci.runs.archive.model import write_model
from tnexci.runs.job.description import Job
from tnexci.runs.job.momenta import Momenta
from tnexci.runs.job.waves import WaveJob
from tnexci.spectra.result.average import AveragedSpectrum
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.store import read_spectrum, write_operators
from tnexci.support import hdf5
from tnexci.support.checks import read_only, within
from tnexci.support.text import opened
from tnexci.support.writing import FileName
from tnexci.system import state_file
from tnexci.system.momenta import MomentumPath
from tnexci.system.state import IPEPS

RESULT, PIECE = "tnexci-result", "tnexci-piece"
VERSION = 3  # which reads the earlier ones as they are: it only adds to them
BELOW = "below"  # the group that holds the whole result at the D before
INTERPOLATION = "interpolation"  # is there once a run has solved all that it will

_LIBRARIES = ("tnexci", "numpy", "scipy", "h5py", "autoray", "opt_einsum")


def is_ladder(identity: Mapping[str, object]) -> bool:
    return isinstance(identity.get("state.D"), list)


def write_header(file: h5py.File, kind: str, identity: Mapping[str, object]) -> None:
    hdf5.write_label(file, "format", kind)
    file.attrs["version"] = VERSION
    write_json(file, "identity", identity)


@contextmanager
def reading(path: FileName, kind: str = RESULT) -> Iterator[h5py.File]:
    """The file, if it is of this kind. Whatever goes wrong inside is an InputError naming it."""
    with within(path):
        with opened(path, 2**60) as stream:
            if stream.read(8) != b"\x89HDF\r\n\x1a\n":
                raise InputError("this is not the result of a run: it is no HDF5 file")
        with unless_damaged("HDF5"), hdf5.open_file(path) as file:
            if "format" not in file.attrs or hdf5.read_label(file, "format") != kind:
                raise InputError("this is not the result of a run, but some other HDF5 file")
            hdf5.check_version(file, VERSION, "result")
            yield file


def write_json(group: h5py.Group, name: str, value: object) -> None:
    hdf5.write_texts(group, name, [json.dumps(value)])


def read_json(group: h5py.Group, name: str) -> Any:
    return json.loads(hdf5.read_texts(group, name)[0])


def write_job(file: h5py.File, job: Job | WaveJob) -> None:
    write_json(file, "job/settings", job.description)
    hdf5.write_texts(file, "job/text", [job.text])
    libraries = file.create_group("versions")
    hdf5.write_label(libraries, "python", platform.python_version())
    backend = job.engine.name if isinstance(job, Job) else "numpy"
    for name in (*_LIBRARIES, backend, *(("cupy-cuda12x",) if backend == "cupy" else ())):
        with suppress(metadata.PackageNotFoundError):
            hdf5.write_label(libraries, name, metadata.version(name))
    write_model(file.create_group("model"), job.model)
    group, momenta = file.create_group("momenta"), job.momenta
    kinds = {MomentumPath: "path", np.ndarray: "grid", tuple: "list"}
    hdf5.write_label(group, "kind", kinds[type(momenta)])
    hdf5.write_array(group, "k", list(momenta))
    hdf5.write_texts(group, "labels", job.labels)
    if isinstance(job, Job) and job.domains:
        hdf5.write_array(group, "domains", list(job.domains))
    if isinstance(momenta, MomentumPath):
        hdf5.write_array(group, "distances", momenta.distances)
        hdf5.write_array(group, "ticks", momenta.ticks)
        hdf5.write_texts(group, "tick_labels", momenta.labels)
    operators = (job.spectrum if isinstance(job, Job) else job).operators
    write_operators(file.create_group("operators"), operators or ())


def read_computed(group: h5py.Group, state: IPEPS) -> SolvedSpectrum | AveragedSpectrum:
    """One sector can need a larger cell than the run's state has."""
    if "state" in group:
        state = IPEPS(*state_file.read_state(hdf5.member(group, "state")))
    return read_spectrum(group, state)


def read_momenta(group: h5py.Group) -> Momenta:
    def array(name: str) -> np.ndarray:
        return read_only(hdf5.read_array(hdf5.member(group, name, h5py.Dataset), "f"))

    kind, points = hdf5.read_label(group, "kind"), array("k")
    if kind == "path":
        ticks, labels = tuple(array("ticks").tolist()), tuple(hdf5.read_texts(group, "tick_labels"))
        return MomentumPath(points, array("distances"), ticks, labels)
    return points if kind == "grid" else tuple(map(tuple, points.tolist()))


def read_domain_momenta(group: h5py.Group) -> np.ndarray:
    if "domains" not in group:
        return np.zeros((0, 2))
    return read_only(
        hdf5.read_array(hdf5.member(group, "domains", h5py.Dataset), "f").reshape(-1, 2)
    )
