"""The [state] of a job: one to load, or the search that is to find it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tnexci.data import example_state
from tnexci.errors import InputError
from tnexci.files import load_state
from tnexci.files.notation import (
    confirm_no_rotation,
    lattice_to_load,
    parse_pattern,
    parse_rotation,
)
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare
from tnexci.runs.job.tables import LOADING, SEARCHING, as_file, as_flag, one_among, only_with
from tnexci.support.checks import as_list, one_of, whole_number, within
from tnexci.system.conservation import has_point_group
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.lattice import Lattice, as_lattice
from tnexci.system.model import Model
from tnexci.system.state import IPEPS


@dataclass(frozen=True)
class Ground:
    """With a `search`, the state is only where that would start."""

    state: IPEPS
    search: SearchOptions | None = None
    unconstrained: "Ground | None" = None  # what symmetry = "auto" once meant for this job


def read_ground(table: Mapping[str, Any] | IPEPS, model: Model, folder: Path) -> Ground:
    if isinstance(table, IPEPS):
        return Ground(table)
    source = one_among(table, ("file", "D", "example"))
    only_with(table, SEARCHING, "D")
    if source == "D":
        only_with(table, LOADING, "file")
        return _search(table, model, folder)
    if source == "example":
        only_with(table, ("pattern", "lattice", "legs"), "file")
        state = example_state(whole_number("example", table["example"]))
        wanted = _rotation(table.get("rotation", "neel"), state.lattice)
        if as_rotation(wanted, state.lattice) != state.rotation:
            raise InputError("the example states are in the Néel frame; leave rotation out")
    else:
        lattice = lattice_to_load(table.get("lattice"), model)
        rotation = _rotation(table.get("rotation"), as_lattice(lattice))
        file = as_file("file", table["file"], folder)
        state = load_state(file, _pattern(table), rotation, lattice, legs=table.get("legs"))
        if "rotation" in table and rotation is None:
            confirm_no_rotation(state)
    return Ground(state.unfolded() if as_flag("unfold", table.get("unfold", False)) else state)


def _rotation(given: Spiral | str | None, lattice: Lattice) -> Spiral | str | None:
    with within("rotation"):
        return parse_rotation(given, lattice) if isinstance(given, str) else given


def _pattern(table: Mapping[str, Any]) -> Sequence[Sequence[int]] | None:
    given = table.get("pattern")
    return parse_pattern(given) if isinstance(given, str) else given


def read_search(table: Mapping[str, Any], model: Model, folder: Path = Path()) -> SearchOptions:
    """The options as they are typed, in a run file or on the command line."""
    rotation, pattern = _rotation(table.get("rotation"), model.lattice), _pattern(table)
    if not isinstance(start := table.get("start"), IPEPS | None):
        start = load_state(as_file("start", start, folder), pattern, rotation, model.lattice)
    if "rotation" in table and rotation is None:
        if start is not None:
            confirm_no_rotation(start)
        elif pattern is None:
            pattern = [[0]]  # or the model's suggestion would undo the typed `none`
    read = {"rotation": rotation, "pattern": pattern, "start": start}
    return SearchOptions(**{"chi": 4 * whole_number("D", table["D"]) ** 2, **table, **read})


def _search(table: Mapping[str, Any], model: Model, folder: Path) -> Ground:
    symmetry = _symmetry(table.get("symmetry", "auto"))
    search = read_search({**table, "symmetry": symmetry}, model, folder)
    space, vector, _ = prepare(model, search)
    ground = Ground(space.state(vector), search)
    is_plain = symmetry is None and search.start is None and search.dtype is None
    if not (is_plain and _suits_c4v(space.template, model)):
        return ground
    search = replace(search, symmetry=["c4v"])
    space, vector, _ = prepare(model, search)
    # Earlier versions went by the lattice's name, and their runs must still go on.
    return Ground(space.state(vector), search, None if model.lattice.name == "square" else ground)


def _symmetry(given: object) -> list[str] | None:
    """The constraints, or None if they are left to us."""
    listed = given.split(",") if isinstance(given, str) else as_list(given, "symmetry")
    names = sorted({one_of("symmetry", word, ("auto", "none", "c4v", "u1")) for word in listed})
    if len(names) > 1 and {"auto", "none"} & set(names):
        raise InputError(f"symmetry cannot be both {' and '.join(names)}")
    return None if names == ["auto"] else [name for name in names if name != "none"]


def _suits_c4v(state: IPEPS, model: Model) -> bool:
    """Whether one real tensor with the symmetry of the square is a fair ansatz.

    Such a state is reflection positive across a bond: ⟨O ⊗ O⟩ ≥ 0 for every real O. So the bond's
    term must be −Σ O ⊗ O as well, or the constraint would fight the model.
    """
    if state.cell.size > 1:
        return False
    (terms,), d = model.frame_terms(state), state.physical_dim
    bond = dict(terms).get(((0, 0), (1, 0)))
    if bond is None or any(np.iscomplexobj(term.matrix) for term in terms):
        return False
    traceless = np.eye(d * d) - np.outer(np.eye(d), np.eye(d)) / d
    coupling = traceless @ bond.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, -1) @ traceless
    attracts = np.linalg.eigvalsh(coupling + coupling.T).max() < 1e-10 * model.scale
    return bool(attracts) and has_point_group(state, model)
