"""A search on disk: a state file with one more group, so that it also loads as a state.

That group, `search`, holds:

- `@version`, and `@job`, a hash of what defines the job;
- `vector`, all tensors flattened with real and imaginary parts interleaved, then a spiral's free
  angles; and `stage`, with its steps. Both are absent while the start grows;
- `candidates`, one JSON text for each order compared; `pairs`, the memory of L-BFGS; and `history`,
  one row per step.
"""

import json
from collections.abc import Iterator, Sized
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from tnexci.errors import InputError
from tnexci.ground.guide.candidates import Candidate
from tnexci.ground.objective import Step
from tnexci.ground.options import SearchOptions
from tnexci.ground.search import LAST_STAGE, Search
from tnexci.ground.space import Space
from tnexci.ground.start import prepare
from tnexci.models.fingerprint import digest, numbers_of
from tnexci.models.model import Model
from tnexci.support.hdf5 import (
    DAMAGE,
    member,
    new_file,
    open_file,
    read_array,
    read_label,
    read_texts,
    write_texts,
)
from tnexci.support.writing import FileName
from tnexci.system import state_file
from tnexci.system.cell import as_pattern
from tnexci.system.frame import Spiral
from tnexci.system.state import IPEPS

VERSION = 1


def fingerprint(space: Space, model: Model, options: SearchOptions) -> str:
    """What must not change between a run and its continuation; χ and the tolerance may."""
    state, start, seed = space.template, options.start, options.seed
    numbers: list[ArrayLike] = [space.allowed, state.pattern, np.log(model.scale)]
    numbers += [state.frame_offsets(), *(() if start is None else start.site_tensors)]
    numbers += numbers_of(model.frame_terms(state), model.scale)
    numbers += model.beyond
    axis = "" if space.axis == "z" else f" {space.axis}"
    return digest(
        f"{seed} {space.c4v:d} {space.is_complex:d}{axis}", *numbers, decimals=8, bare=True
    )


class Checkpoint:
    """The file of one job's search. With no path, nothing is written or found.

    A guided search, which chooses its order or grows from smaller D, cannot know its space
    beforehand. Its file is marked by the options alone, and the state in it gives the space.
    """

    def __init__(self, path: FileName | None, model: Model, options: SearchOptions) -> None:
        self.path, self.candidates = path, list[Candidate]()
        self.start = prepare(model, options)
        self.job = fingerprint(self.start.space, model, options)
        is_auto = options.compares_orders(model)
        self.is_guided = is_auto or (options.grows and not model.lattice.particles)
        if self.is_guided:
            self.job = digest(f"{self.job} {is_auto:d} {options.charges is None:d}")
        # A search goes on with the defaults that it began with.
        if not (self.fits or isinstance(options.pattern, str)):
            with suppress(InputError):
                start = prepare(model, options, old_defaults=True)
                if (job := fingerprint(start.space, model, options)) == self._stored_job():
                    self.start, self.job, self.is_guided = start, job, False

    @property
    def fits(self) -> bool:
        """Whether there is no file yet, or one of this job."""
        return self._stored_job() in (None, self.job)

    def save(self, search: Search, space: Space) -> None:
        state, stage = space.state(search.vector), [search.stage, search.stage_steps]
        self._write(
            state, vector=search.vector, stage=stage, pairs=search.pairs, history=search.history
        )

    def save_start(self, state: IPEPS) -> None:
        """A state that the search is to go on from: of a smaller D, or in its last stage."""
        if self.is_guided:
            self._write(state)
        else:
            space = self.start.space
            self.save(Search(space.vector(state.tensors), LAST_STAGE), space)

    def resume(self) -> IPEPS | None:
        """The saved state, if there is one. Takes on the saved candidates."""
        with self._own_group() as group:
            if group is None:
                return None
            if "candidates" in group:
                self.candidates = [_candidate(x) for x in read_texts(group, "candidates")]
            return IPEPS(*state_file.read_state(group.file))

    def load(self, space: Space) -> Search | None:
        """The saved search, in a space whose frame is that of the saved state."""
        with self._own_group() as group:
            if group is None or (self.is_guided and "stage" not in group):
                return None
            search = _read(group, len(space.vector(space.allowed)))
        space.angles(search.vector)[:] = 0
        return search

    def _write(self, state: IPEPS, **arrays: Sized) -> None:
        if self.path is None:
            return
        with new_file(self.path) as file:
            state_file.write_state(state, file)
            group = file.create_group("search")
            group.attrs["version"] = VERSION
            group.attrs["job"] = np.bytes_(self.job.encode())
            for name, values in arrays.items():
                if len(values):
                    group.create_dataset(name, data=np.array(values), fletcher32=True)
            if self.candidates:
                write_texts(group, "candidates", [json.dumps(asdict(x)) for x in self.candidates])

    def _stored_job(self) -> str | None:
        if self.path is None or not Path(self.path).exists():
            return None
        with _reading(self.path) as group:
            return read_label(group, "job")

    @contextmanager
    def _own_group(self) -> Iterator[h5py.Group | None]:
        if self.path is None or not Path(self.path).exists():
            yield None
            return
        with _reading(self.path) as group:
            if read_label(group, "job") != self.job:
                raise InputError(
                    "it was written for another model, D, frame, pattern, constraint, seed or start"
                )
            yield group


def _candidate(text: str) -> Candidate:
    entry = json.loads(text)
    spiral = entry["rotation"] and Spiral(**entry["rotation"])
    return Candidate(spiral, as_pattern(entry["pattern"]), float(entry["energy"]), int(entry["D"]))


@contextmanager
def _reading(path: FileName) -> Iterator[h5py.Group]:
    try:
        with open_file(path) as file:
            group = member(file, "search", h5py.Group)
            if (stored := group.attrs.get("version")) != VERSION:
                raise InputError(f"it has format version {stored}, and this tnexci reads {VERSION}")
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
