"""A run on disk: a folder of pieces, each written whole, and the result assembled from them.

No file is ever changed in place. An item, such as "state" or "computed/<momentum>", is a group that
has the same path in its piece and in the result.
"""

import itertools
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.ground.checkpoint import Checkpoint
from tnexci.ground.options import SearchOptions
from tnexci.models.fingerprint import of_model
from tnexci.runs.archive import layout
from tnexci.runs.archive.lock import RunLock
from tnexci.runs.job.description import Job
from tnexci.runs.job.groups import momentum_name
from tnexci.runs.job.identity import difference, energy_scale_of, has_more_steps, identify, up_to
from tnexci.support import signals
from tnexci.support.checks import Vector
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.hdf5 import is_sound, new_file, read_texts, write_array, write_texts
from tnexci.support.writing import FileName, atomic_write, check_ending, writable
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state

_PIECE = re.compile(r"(state|environment|k-[0-9a-f]{16})\.h5")
_DRAFT = re.compile(r"\..+\.[0-9a-f]{12}\.tmp|assembled\.h5")


def _folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.parts")


def item_of(k: Vector) -> str:
    return f"computed/{momentum_name(k)}"


class Archive:
    """What has been saved of one job. Making one only reads; `writing` comes before any change."""

    def __init__(self, job: Job, output: FileName, replace: bool = False) -> None:
        """With `replace`, the output is some other file, which the first assembly replaces."""
        self._replace = replace
        # Every name of one file must lead to the same lock.
        self.output = writable(output)
        job = _continuing(job, self.output, replace)
        self.job, self.identity = job, identify(job)
        self.folder = _folder_of(self.output)
        if not self.folder.exists() and (replace or not self.output.exists()):
            check_ending(output, "HDF5")  # a run that has begun goes on under any name
        self.search_file, self.columns = self.folder / "search.h5", self.folder / "columns"
        self.below = self.folder / f"{layout.BELOW}.h5"  # the output of a ladder's lower rungs
        self.files: dict[str, Path] = {}  # where each item is
        self.warnings: dict[str, list[str]] = {}  # of the items that have any
        self._lock, self._is_assembled = RunLock(self.folder, self.output), False
        self._is_outdated = False  # the search is to go on, so all that is saved gives way
        self._interpolation: tuple[float, list[Vector]] | None = None  # its error, and its nodes

    def __contains__(self, item: str) -> bool:
        return item in self.files

    @property
    def has_spectra(self) -> bool:
        return any(item.startswith("computed/") for item in self.files)

    @property
    def is_finished(self) -> bool:
        """Whether all the momenta that the job is to solve are known, and saved."""
        if self.job.interpolate is None:
            return all(item_of(k) in self for k in self.job.needed)
        if self._interpolation is None:
            return self._is_assembled
        return all(item_of(k) in self for k in self._interpolation[1])

    def set_interpolation(self, error: float, nodes: list[Vector], warnings: list[str]) -> None:
        """Say that these momenta suffice, and the rest are interpolated with this error."""
        self._interpolation, self._is_assembled = (error, nodes), False
        self.warnings[layout.INTERPOLATION] = warnings

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Take the lock and find what is there. A finished run leaves nothing but its result."""
        self.folder.mkdir(exist_ok=True)
        try:
            self._lock.acquire()
            self.scan()
            self._remove(_DRAFT)
            if self._is_outdated:
                self._set_aside()
            self.columns.mkdir(exist_ok=True)
            yield
            if self._is_assembled and self.is_finished:
                self._clear()
        finally:
            with signals.held():  # a notebook outlives Ctrl-C, and would keep the lock
                if self._lock.is_held:
                    with suppress(OSError):
                        self.columns.rmdir()
                    self._lock.release()
                with suppress(OSError):
                    self.folder.rmdir()

    def scan(self) -> None:
        """Note every sound item on disk, and refuse those of another job."""
        try:
            self._scan(self.job)
        except InputError as refusal:
            while (ground := self.job.ground.earlier) is not None:
                with suppress(InputError):
                    return self._scan(self.job.with_ground(ground))
            raise refusal from None

    def _scan(self, job: Job) -> None:
        self.job, self.identity, self.files, self.warnings = job, identify(job), {}, {}
        self._is_outdated = self._search_goes_on()
        if self.output.exists() and not self._replace:
            with self._reading(self.output) as file:
                identity, items = layout.read_json(file, "identity"), _items(file)
                if is_whole := is_sound(file):
                    stored = layout.read_json(file, "job/settings"), read_texts(file, "job/text")
                    is_current = stored == (self.job.description, [self.job.text])
                    self._is_assembled = is_current and _is_complete(file, self.job)
                warnings = _warnings(file, [x for x in items if is_whole or is_sound(file, x)])
            self._adopt(self.output, identity, warnings)
            if not is_whole:
                message = f"{self.output} is damaged; what cannot be read is computed again"
                warn([Diagnostic("damaged-result", message, RuntimeWarning)])
        self.scan_pieces()
        # A higher rung's start is not known yet, so the search itself will check its file.
        if "state" not in self and self.search_file.exists() and job.below is None:
            search = job.ground.search
            if search is None or not self._checkpoint(search).fits:
                self._refuse(self.search_file, "another model or other options in [state]")

    def _checkpoint(self, search: SearchOptions) -> Checkpoint:
        return Checkpoint(self.search_file, self.job.model.searched(search.D), search)

    def take_out_below(self) -> bool:
        """Whether the lower rungs have work left. If so, what they have done is in `below`."""
        if self._is_assembled:
            return False
        if self.output.exists() and not (self._replace or self.below.exists()):
            with self._reading(self.output) as source:
                if is_sound(source, layout.BELOW):
                    group = source[layout.BELOW]
                    with new_file(self.below) as file:
                        file.attrs.update(group.attrs)
                        for name in set(group) - {"spectra"}:
                            file.copy(group[name], name)
                        file.create_group("spectra")  # links, which its next assembly restores
        return True

    def _search_goes_on(self) -> bool:
        """Whether the saved state is of a search that stopped short, and now has more steps."""
        for path in [self.folder / "state.h5", *([] if self._replace else [self.output])]:
            with suppress(InputError), self._reading(path) as file:
                state, stored = file["state"], layout.read_json(file, "identity")
                # Version 1 does not record it, but a search that stops short always warns.
                is_done = state.attrs.get("converged", not read_texts(state, "warnings"))
                return not is_done and has_more_steps(stored, self.identity)
        return False

    @signals.held()
    def _set_aside(self) -> None:
        """Move the saved run to a name of its own, and go on from its state."""
        stem = self.output.stem
        names = (self.output.with_stem(f"{stem}.superseded-{n}") for n in itertools.count(1))
        aside = next(x for x in names if not (x.exists() or _folder_of(x).exists()))
        piece, search = self.folder / "state.h5", self.job.ground.search
        if search is not None and not self.search_file.exists():
            with self._reading(piece if self._is_sound(piece) else self.output) as file:
                state = IPEPS(*read_state(file["state"]))
            self._checkpoint(search).save_start(state)
        shutil.rmtree(self.columns, ignore_errors=True)
        # The state goes last, so that a kill midway is taken up again here.
        for path in sorted(_pieces(self.folder), key=lambda path: path == piece):
            _folder_of(aside).mkdir(exist_ok=True)
            shutil.move(path, _folder_of(aside))
        if self.output.exists() and not self._replace:
            self.output.rename(aside)
        self._is_assembled = False
        self._scan(self.job)
        where = " and ".join(str(x) for x in (aside, _folder_of(aside)) if x.exists())
        message = f"the search goes on with more steps; the earlier results are now in {where}"
        warn([Diagnostic("superseded", message, RuntimeWarning)])

    def scan_pieces(self) -> None:
        """Note those that are new. One that was damaged since it was written is computed again."""
        for path in sorted({*_pieces(self.folder)} - {*self.files.values()}):
            if self._is_sound(path):
                self._add(path)

    @contextmanager
    def read(self, item: str) -> Iterator[h5py.Group]:
        with self._reading(self.files[item]) as file:
            yield file[item]

    @contextmanager
    def write(self, item: str) -> Iterator[h5py.Group]:
        """The group in which to save the "state" or the "environment"."""
        with new_file(self.folder / f"{item}.h5") as file:
            layout.write_header(file, layout.PIECE, up_to(self.identity, item))
            yield file.create_group(item)
        self._add(self.folder / f"{item}.h5")

    @signals.held()  # or a finished momentum would be computed again
    def save(self, k: Vector, piece: bytes) -> None:
        """Keep the spectra that a worker has sent, of which the first is at k."""
        path = self.folder / f"k-{momentum_name(k)}.h5"
        with atomic_write(path) as draft:
            draft.write_bytes(piece)
        self._add(path)
        shutil.rmtree(self.columns / momentum_name(k), ignore_errors=True)

    def require(self, identity: Mapping[str, Any], source: Path) -> None:
        """Take on what `identity` adds to the job's, unless they disagree."""
        if reason := difference(identity, self.identity):
            self._refuse(source, reason)
        self.identity |= identity

    def distinct_warnings(self) -> list[str]:
        """Each warning that concerns the job's present momenta, once."""
        items = itertools.chain(
            ("state", "environment"), map(item_of, self.job.needed), [layout.INTERPOLATION]
        )
        return list(dict.fromkeys(line for item in items for line in self.warnings.get(item, ())))

    def assemble(self, failures: Mapping[str, str]) -> None:
        """Replace the result by one with every item. `failures` has the reasons, by item."""
        if self._is_assembled and not failures:
            return
        items = [item_of(k) for k in self.job.points]
        stage = "spectra" if self.has_spectra else "environment"
        with new_file(self.output, drafts=self.folder) as file:
            _limit_cache(file)
            layout.write_header(file, layout.RESULT, up_to(self.identity, stage))
            layout.write_job(file, self.job)
            file.create_group("computed")
            by_file = sorted(self.files, key=self.files.__getitem__)
            for path, held in itertools.groupby(by_file, self.files.__getitem__):
                with self._reading(path) as source:
                    for item in held:
                        file.copy(source[item], item)
            if self.job.below is not None:
                with layout.reading(self.below) as source:
                    file.copy(source["/"], layout.BELOW)
            spectra = file.create_group("spectra")
            for index, item in enumerate(items):
                if item in self:
                    spectra[str(index)] = file[item]
            if self._interpolation is not None:
                group = file.create_group(layout.INTERPOLATION)
                group.attrs.update(error=self._interpolation[0], complete=self.is_finished)
                write_array(group, "solved", [int(item in self) for item in items])
            failed = {
                index: f"at {format_momentum(k)}, which a domain needs: {failures[item_of(k)]}"
                for k, index in self.job.domains.items()
                if item_of(k) in failures
            } | {index: failures[item] for index, item in enumerate(items) if item in failures}
            write_array(file, "failures/indices", np.array(sorted(failed), int))
            write_texts(file, "failures/reasons", [failed[index] for index in sorted(failed)])
            write_texts(file, "warnings", self.distinct_warnings())
            self._lock.confirm()
            if self.output.exists() and not self._replace:  # it may have appeared meanwhile
                with self._reading(self.output) as present:
                    identity = layout.read_json(present, "identity")
                self.require(identity, self.output)
        _sync(self.output.parent)
        self._replace = False
        is_open = self.job.interpolate is not None and self._interpolation is None
        self._is_assembled = not (failures or is_open)

    @contextmanager
    def _reading(self, path: Path) -> Iterator[h5py.File]:
        kind = layout.RESULT if path == self.output else layout.PIECE
        try:
            with layout.reading(path, kind) as file:
                _limit_cache(file)
                yield file
        except InputError as error:
            advice = ". It is left alone; name another output" if path == self.output else ""
            raise InputError(f"{error}{advice}") from None

    def _is_sound(self, path: Path) -> bool:
        with suppress(InputError), self._reading(path) as file:
            return is_sound(file)
        return False

    def _add(self, path: Path) -> None:
        with self._reading(path) as file:
            identity, warnings = layout.read_json(file, "identity"), _warnings(file, _items(file))
        self._adopt(path, identity, warnings)
        self._is_assembled = False

    def _adopt(self, path: Path, identity: dict[str, Any], items: dict[str, list[str]]) -> None:
        if self._is_outdated:
            return
        self.require(identity, path)
        self.files |= dict.fromkeys(items, path)
        self.warnings |= {item: lines for item, lines in items.items() if lines}

    def _refuse(self, source: Path, reason: str) -> NoReturn:
        places = [str(p) for p in (self.output, self.folder) if p.is_file() or any(p.glob("*.h5"))]
        raise InputError(
            f"{source} was computed with {reason}, and results are never mixed. Name another "
            f"output, or delete {' and '.join(places)} to start again"
        )

    @signals.held()
    def _clear(self) -> None:
        self._remove(_PIECE)
        self.search_file.unlink(missing_ok=True)
        self.below.unlink(missing_ok=True)
        shutil.rmtree(self.columns, ignore_errors=True)

    def _remove(self, pattern: re.Pattern[str]) -> None:
        for path in self.folder.iterdir():
            if pattern.fullmatch(path.name):
                path.unlink()


def _stored_identities(output: Path, replace: bool = False) -> Iterator[dict[str, Any]]:
    """Those of the files of this run that can be read, at any D."""
    folder = _folder_of(output)
    for path in [*([] if replace else [output]), *_pieces(folder)]:
        kind, identity = layout.RESULT if path == output else layout.PIECE, None
        with suppress(InputError), layout.reading(path, kind) as file:
            identity = dict(layout.read_json(file, "identity"))
        if identity:
            yield identity
    if folder.is_dir():
        yield from _stored_identities(folder / f"{layout.BELOW}.h5")


def _continuing(job: Job, output: Path, replace: bool) -> Job:
    """With the defaults that the stored run began with, if there is one."""
    stored: dict[str, Any] = {}
    for stored in _stored_identities(output, replace):
        if "spectrum.solver" in stored:  # the pieces before the spectra lack their options
            break
    if stored.get("model") != of_model(job.model):
        return job
    undecided = job.spectrum.symmetrize and "spectrum.solver" not in stored
    symmetrize = stored.get("spectrum.symmetrize", undecided) is True
    tolerance = stored.get("spectrum.tolerance")
    return job.continuing(energy_scale_of(stored, job.model), symmetrize, tolerance)


def _pieces(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.h5") if _PIECE.fullmatch(path.name))


def _is_complete(group: h5py.Group, job: Job) -> bool:
    count, interpolation = len(job.momenta), group.get(layout.INTERPOLATION)
    if job.interpolate is not None:
        if interpolation is None or not interpolation.attrs["complete"]:
            return False
        count = interpolation["solved"][()].sum()
    elif not all(item_of(k) in group for k in job.domains):
        return False
    if len(group["spectra"]) < count:
        return False
    return job.below is None or (
        layout.BELOW in group and _is_complete(group[layout.BELOW], job.below)
    )


def _items(file: h5py.File) -> list[str]:
    computed = [f"computed/{name}" for name in file["computed"]] if "computed" in file else []
    return [name for name in ("state", "environment") if name in file] + computed


def _warnings(file: h5py.File, items: list[str]) -> dict[str, list[str]]:
    return {item: read_texts(file[item], "warnings") for item in items}


def _limit_cache(file: h5py.File) -> None:
    """HDF5 would keep the headers of thousands of spectra, at many times their size on disk."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 2**17
    file.id.set_mdc_config(config)


def _sync(folder: Path) -> None:
    """Make a renaming survive a power cut, before the pieces go. Not every system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
