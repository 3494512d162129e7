"""What a worker does: one group of momenta that share solves, sent back as a piece's bytes."""

import gc
import io
import os
import threading
import time
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, cast

import h5py

from tnexci.ctm.environment import Environment
from tnexci.ctm.store import read_environment
from tnexci.engine import get_engine
from tnexci.errors import ConvergenceError, InputError
from tnexci.models.bulk.field import InField
from tnexci.models.bulk.model import BulkModel
from tnexci.models.model import Model
from tnexci.runs.archive import layout
from tnexci.runs.job.groups import Group, momentum_name
from tnexci.runs.job.tables import SOLVING
from tnexci.spectra.checks.accuracy import check_stability
from tnexci.spectra.coupled_layers import stacked
from tnexci.spectra.excitations import excitations
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.outer import completed, opposite_of
from tnexci.spectra.result.spectrum import UNEVEN
from tnexci.spectra.result.store import write_spectrum
from tnexci.spectra.sharing import SolvedBlocks
from tnexci.spectra.star import as_solved, distinct
from tnexci.support import allocator, signals
from tnexci.support.diagnostics import collected, recorded, warn
from tnexci.support.hdf5 import in_memory, write_label, write_texts
from tnexci.support.writing import writable
from tnexci.system.state import IPEPS
from tnexci.system.state_file import write_state
from tnexci.tensor import memory as sizes

IDLE = 10.0  # seconds without a task, after which an executor's worker frees the environment


@dataclass(frozen=True, eq=False)
class Setup:
    """All that the momenta of a run have in common."""

    name: str
    state: IPEPS
    environment: bytes  # an HDF5 file, so that it reaches a device only in the worker
    model: Model
    options: dict[str, Any]  # for `excitations`
    engine: dict[str, Any]  # for `get_engine`
    identity: dict[str, Any]
    columns: Path  # where a momentum is saved as it goes, by workers that can see it
    # If `model` is only a layer: the whole, and its momenta by the name of their part in the plane.
    whole: tuple[BulkModel, dict[str, list[Any]]] | None = None


class Outcome(NamedTuple):
    piece: bytes | None
    failure: str | None = None


class _Kept(NamedTuple):
    """What a worker keeps from one task of a run to the next."""

    run: str
    env: Environment
    memory: float  # GiB


_kept: dict[int, _Kept] = {}  # by thread, since an environment's derivatives serve only one
_expiries: dict[int, threading.Timer] = {}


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
    if isinstance(error, BrokenExecutor):
        return Outcome(None, f"a worker died, as it does when memory runs out ({error})")
    kind = "" if isinstance(error, InputError | ConvergenceError) else f"{type(error).__name__}: "
    return Outcome(None, f"{kind}{error}".strip(" :")[:2000])


def compute_and_expire(setup: Setup, group: Group) -> Outcome:
    """For the workers of others, which outlive the run and are not always told of its end."""
    thread = threading.get_ident()
    if expiry := _expiries.pop(thread, None):
        expiry.cancel()
    outcome = compute(setup, group)
    expiry = _expiries[thread] = threading.Timer(IDLE, release, [setup.name, thread])
    expiry.daemon = True
    expiry.start()
    return outcome


def release(run: str, thread: int | None = None) -> None:
    """Free the environment of this run, with its derivatives, in one thread or in all."""
    engine = None
    for key in list(_kept) if thread is None else [thread]:
        if (kept := _kept.get(key)) and kept.run == run:
            engine = kept.env.fixed_point.engine
            _kept.pop(key, None)
            if expiry := _expiries.pop(key, None):
                expiry.cancel()
        del kept
    if engine is not None:
        gc.collect()
        engine.release_memory()
        allocator.return_freed_blocks()


def _piece(setup: Setup, group: Group) -> bytes:
    _, env, memory = _loaded(setup)
    options: dict[str, Any] = setup.options | {"memory": memory}
    asked = SpectrumOptions(**{name: options[name] for name in SOLVING})
    sums = LatticeSums.of(env, setup.model, asked, memory)
    stars, each = as_solved(sums, asked, group)
    folder, installed = _made(setup.columns / momentum_name(group[0])), version("tnexci")
    wanted = {momentum_name(k): k for k in group}
    if setup.whole is not None:  # the bonds outside come before the mean over the images
        (whole, listed), stacking = setup.whole, cast(InField, setup.model).stacking
        stars += [[x] for k in distinct(stars) if (x := opposite_of(k, stacking, each.method))]
        wanted = {momentum_name(k): k for k in distinct(stars)} | wanted
        options |= vars(each)
    together = sums.env.cache(SolvedBlocks).expecting(sums, distinct(stars), each)
    solved: dict[str, tuple[Any, list[str], float]] = {}
    with together, in_memory() as (file, buffer):
        layout.write_header(file, layout.PIECE, setup.identity)
        for name, k in wanted.items():
            start = time.perf_counter()
            with collected() as lines:
                spectrum: Any = excitations(env, setup.model, k, checkpoint=folder, **options)
            solved[name] = spectrum, lines, time.perf_counter() - start
        for name, (spectrum, lines, seconds) in solved.items():
            with collected() as of_whole:
                for there in listed.get(name, ()) if setup.whole is not None else ():
                    bare = completed(
                        spectrum, stacking, None, lambda k: solved[momentum_name(k)][0]
                    )
                    warn(check_stability(stacked(bare, stacking, whole, there, None)))
            node = file.create_group(f"computed/{name}")
            write_spectrum(node, spectrum)
            if spectrum.state is not env.state:  # one sector can need a larger cell
                write_state(spectrum.state, node.create_group("state"))
            kept = (
                x
                for x in lines + of_whole
                if not asked.symmetrize or recorded(x).code != UNEVEN.code
            )
            write_texts(node, "warnings", kept)
            node.attrs["seconds"] = seconds
            write_label(node, "engine", f"{env.backend} on {env.device}")
            write_label(node, "tnexci", installed)
    return buffer.getvalue()


def _made(folder: Path) -> Path | None:
    """None for a worker that cannot see the run's folder, or cannot write there."""
    with suppress(InputError):
        return writable(folder, is_folder=True) if os.path.isdir(folder.parent) else None
    return None


def _loaded(setup: Setup) -> _Kept:
    thread = threading.get_ident()
    if (kept := _kept.get(thread)) and kept.run == setup.name:
        return kept
    if kept:
        earlier, kept = kept.run, None
        release(earlier, thread)
    with h5py.File(io.BytesIO(setup.environment), "r") as file:
        env = read_environment(file, setup.state, get_engine(**setup.engine))
    # Measured once: later, the derivatives that are kept would count as taken and as needed.
    memory = max(sizes.budget(env.fixed_point.engine, setup.options["memory"]), 1) / sizes.GIB
    kept = _kept[thread] = _Kept(setup.name, env, memory)
    return kept
