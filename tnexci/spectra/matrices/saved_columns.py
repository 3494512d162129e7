"""Solved columns of H and N on disk, so that an interrupted momentum goes on where it stopped.

The solvers are deterministic, so a second call asks for the same rows B again. Each is filed under
a hash of its own bytes and of all else that its images depend on.
"""

import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.errors import InputError
from tnexci.models.fingerprint import digest, numbers_of
from tnexci.models.model import Model
from tnexci.support.checks import within
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.hdf5 import (
    DAMAGE,
    new_file,
    open_file,
    read_texts,
    write_array,
    write_label,
    write_texts,
)
from tnexci.support.writing import writable

FORMAT = "tnexci-columns"
VERSION = 1
INTERVAL = 3.0  # the fewest seconds between two writes

Images = tuple[np.ndarray, ...]
Keep = Callable[[np.ndarray, Images], None]


class SavedColumns:
    """The columns in one folder that belong to this environment, model and method."""

    def __init__(self, folder: Any, env: FixedPoint, model: Model, method: str) -> None:
        with within("checkpoint"):
            self._folder = writable(folder, is_folder=True)
        tensors = [env.engine.to_numpy(env.values[key]) for key in sorted(env.values)]
        terms, state = model.frame_terms(env.state), env.state
        hamiltonian: list[ArrayLike] = [list(map(len, terms)), *numbers_of(terms)]
        self._job = digest(method, *hamiltonian, state.cell.pattern, *state.site_tensors, *tensors)
        self._known: dict[str, dict[str, Images]] = {}  # by scope, then by row
        self._unsaved: dict[str, list[tuple[list[str], Images]]] = {}
        self._saved_at, self._warned = time.monotonic(), False

    def images(
        self, task: Sequence[Any], rows: np.ndarray, solve: Callable[[np.ndarray, Keep], object]
    ) -> Images:
        """The images of each row. `solve` gets the rows that are new, and hands over each batch."""
        scope = digest(self._job, *task)
        if scope not in self._known:
            self._known[scope] = self._read(scope)
        known = self._known[scope]

        def keep(batch: np.ndarray, images: Images) -> None:
            names = [digest(row) for row in batch]
            images = tuple(np.array(image[: len(batch)], order="C") for image in images)
            known.update(zip(names, zip(*images, strict=True), strict=True))
            self._unsaved.setdefault(scope, []).append((names, images))
            if time.monotonic() - self._saved_at >= INTERVAL:
                self.save()

        names = [digest(row) for row in rows]
        if new := [number for number, name in enumerate(names) if name not in known]:
            try:
                solve(rows[new], keep)
            except BaseException:
                self.save()
                raise
        return tuple(np.array(part) for part in zip(*map(known.get, names), strict=True))

    def save(self) -> None:
        """Write what is new. A disk that refuses must not cost the calculation itself."""
        try:
            for scope, batches in list(self._unsaved.items()):
                with new_file(self._folder / f"{scope}-{secrets.token_hex(6)}.h5") as file:
                    write_label(file, "format", FORMAT)
                    write_label(file, "scope", scope)
                    file.attrs["version"] = VERSION
                    for number, (names, images) in enumerate(batches):
                        write_texts(file, f"{number}/rows", names)
                        for matrix, rows in zip("hnm", images, strict=False):
                            write_array(file, f"{number}/{matrix}", rows)
                del self._unsaved[scope]
        except (OSError, InputError) as error:
            if not self._warned:
                reason = getattr(error, "strerror", None) or error
                message = f"columns cannot be saved as they are solved: {reason}"
                warn([Diagnostic("columns-not-saved", message, RuntimeWarning)])
            self._warned = True
        self._saved_at = time.monotonic()

    def _read(self, scope: str) -> dict[str, Images]:
        known: dict[str, Images] = {}
        for path in sorted(self._folder.glob(f"{scope}-*.h5")):
            try:
                with open_file(path) as file:
                    if (file.attrs["version"], file.attrs["scope"]) == (VERSION, scope.encode()):
                        for batch in file.values():
                            images = zip(*(batch[x][()] for x in "hnm" if x in batch), strict=True)
                            known |= dict(zip(read_texts(batch, "rows"), images, strict=True))
            except DAMAGE:
                continue  # damaged, so its columns are solved again
        return known
