"""A search on disk: a state file with one more group, so that it also loads as a state."""

import os
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from tnexci.errors import InputError
from tnexci.ground.objective import Step
from tnexci.ground.options import SearchOptions
from tnexci.ground.search import LAST_STAGE, Search
from tnexci.ground.space import Space
from tnexci.ground.start import Start, prepare
from tnexci.support.hdf5 import DAMAGE, member, new_file, open_file, read_array, read_label
from tnexci.system import state_file
from tnexci.system.fingerprint import digest, numbers_of
from tnexci.system.model import Model
from tnexci.system.state import IPEPS

VERSION = 1


def fingerprint(space: Space, model: Model, options: SearchOptions) -> str:
    """What must not change between a run and its continuation; χ and the tolerance may."""
    state, start, seed = space.template, options.start, options.seed
    numbers: list[ArrayLike] = [space.allowed, state.pattern, np.log(model.scale)]
    numbers += [state.frame_offsets(), *(() if start is None else start.site_tensors)]
    numbers += numbers_of(model.frame_terms(state), model.scale)
    return digest(f"{seed} {space.c4v:d} {space.is_complex:d}", *numbers, decimals=8, bare=True)


def save(path: str | os.PathLike[str], search: Search, space: Space, job: str) -> None:
    with new_file(path) as file:
        state_file.write_state(space.state(search.vector), file)
        group = file.create_group("search")
        group.attrs["version"] = VERSION
        group.attrs["job"] = np.bytes_(job.encode())
        arrays: dict[str, Sized] = {
            "vector": search.vector,
            "stage": [search.stage, search.stage_steps],
            "pairs": search.pairs,
            "history": search.history,
        }
        for name, values in arrays.items():
            if len(values):
                group.create_dataset(name, data=np.array(values), fletcher32=True)


def job_in(path: str | os.PathLike[str]) -> str:
    """The fingerprint of the job that wrote this file."""
    with _reading(path) as group:
        return read_label(group, "job")


def start_for(
    path: str | os.PathLike[str] | None, model: Model, options: SearchOptions
) -> tuple[Start, str]:
    """The start and its fingerprint. A search goes on with the defaults that it began with."""
    start = prepare(model, options)
    job = fingerprint(start.space, model, options)
    if path is not None and Path(path).exists() and (stored := job_in(path)) != job:
        plain = prepare(model, options, plain=True)
        if fingerprint(plain.space, model, options) == stored:
            return plain, stored
    return start, job


def save_state(
    path: str | os.PathLike[str], state: IPEPS, model: Model, options: SearchOptions
) -> None:
    """A checkpoint from which the search that ended in this state goes on, in its last stage."""
    (space, _, _), job = start_for(None, model, options)
    save(path, Search(space.vector(state.tensors), LAST_STAGE), space, job)


def load(path: str | os.PathLike[str], job: str, size: int) -> Search | None:
    """The search that `save` wrote for this job, or None if there is no file yet."""
    if not Path(path).exists():
        return None
    with _reading(path) as group:
        if read_label(group, "job") != job:
            raise InputError(
                "it was written for another model, D, frame, pattern, constraint, seed or start"
            )
        return _read(group, size)


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[h5py.Group]:
    try:
        with open_file(path) as file:
            group = member(file, "search", h5py.Group)
            if (found := group.attrs.get("version")) != VERSION:
                raise InputError(f"it has format version {found}, and this tnexci reads {VERSION}")
            yield group
    except (*DAMAGE, TypeError) as error:
        reason = error if isinstance(error, InputError) else "it is damaged, or is no checkpoint"
        raise InputError(
            f"cannot resume from {path}: {reason}; name another file, or move it away"
        ) from None


def _read(group: h5py.Group, size: int) -> Search:
    def table(name: str, *shape: int) -> np.ndarray:
        if name not in group:
            return np.empty((0, *shape))
        dataset = member(group, name, h5py.Dataset)
        return read_array(dataset, "if", 2**28).reshape(-1, *shape)

    ((stage, stage_steps),), (vector,) = table("stage", 2), table("vector", size)
    return Search(
        vector,
        int(stage),
        int(stage_steps),
        [(step, change) for step, change in table("pairs", 2, size)],
        [Step(energy, norm, int(chi)) for energy, norm, chi in table("history", 3).tolist()],
    )
