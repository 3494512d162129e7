"""What a worker does: one group of equivalent momenta, sent back as the bytes of a piece."""

import io
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from tnexci.ctm.environment import Environment
from tnexci.ctm.store import read_environment
from tnexci.errors import ConvergenceError, InputError
from tnexci.runs.archive import layout
from tnexci.runs.job.groups import Group, momentum_name
from tnexci.spectra.excitations import excitations
from tnexci.spectra.result.store import write_spectrum
from tnexci.support import signals, warning_log
from tnexci.support.hdf5 import in_memory, write_label, write_texts
from tnexci.support.writing import writable
from tnexci.system.model import Model
from tnexci.system.state import IPEPS
from tnexci.system.state_file import write_state

_own = threading.local()  # the derivatives that an environment keeps serve one thread only


@dataclass(frozen=True, eq=False)
class Setup:
    """All that the momenta of a run have in common."""

    name: str
    state: IPEPS
    environment: bytes  # an HDF5 file, so that it reaches a device only in the worker
    model: Model
    options: dict[str, Any]  # for `excitations`
    backend: str
    device: str | None
    identity: dict[str, Any]
    columns: Path  # where a momentum is saved as it goes, by workers that can see it


class Outcome(NamedTuple):
    piece: bytes | None
    failure: str | None = None


def compute(setup: Setup, group: Group) -> Outcome:
    """The momenta of a group are the same calculation, so they succeed or fail as one."""
    try:
        with signals.unmasked():
            return Outcome(_piece(setup, group))
    except Exception as error:  # engines have their own, and one momentum must not stop the rest
        return failed(error)


def failed(error: BaseException) -> Outcome:
    if isinstance(error, MemoryError):
        return Outcome(None, "out of memory: lower chi, or set memory to what is really free")
    kind = "" if isinstance(error, InputError | ConvergenceError) else f"{type(error).__name__}: "
    return Outcome(None, f"{kind}{error}".strip(" :")[:2000])


def forget() -> None:
    """Release this thread's environment, with its derivatives."""
    vars(_own).clear()


def _piece(setup: Setup, group: Group) -> bytes:
    (env, model), release = _loaded(setup), version("tnexci")
    env._cache.pop("blocks", None)  # of other groups, which this one has no use for
    folder = _made(setup.columns / momentum_name(group[0]))
    with in_memory() as (file, buffer):
        layout.write_header(file, layout.PIECE, setup.identity)
        for k in group:
            start = time.perf_counter()
            with warning_log.collected() as lines:
                spectrum = excitations(env, model, k, checkpoint=folder, **setup.options)
            own = file.create_group(f"computed/{momentum_name(k)}")
            write_spectrum(own, spectrum)
            if spectrum.state is not env.state:  # one sector can need a larger cell
                write_state(spectrum.state, own.create_group("state"))
            write_texts(own, "warnings", lines)
            own.attrs["seconds"] = time.perf_counter() - start
            write_label(own, "engine", f"{env.backend} on {env.device}")
            write_label(own, "tnexci", release)
    return buffer.getvalue()


def _made(folder: Path) -> Path | None:
    """None for a worker that cannot see the run's folder, or cannot write there."""
    with suppress(InputError):
        return writable(folder, is_folder=True) if os.path.isdir(folder.parent) else None
    return None


def _loaded(setup: Setup) -> tuple[Environment, Model]:
    if getattr(_own, "name", None) != setup.name:
        forget()
        with h5py.File(io.BytesIO(setup.environment), "r") as file:
            _own.env = read_environment(file, setup.state, setup.backend, setup.device)
        # The derivatives are kept for one model object, and each task may bring a new copy.
        _own.name, _own.model = setup.name, setup.model
    return _own.env, _own.model
