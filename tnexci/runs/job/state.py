"""The [state] of a job: one to load, or the search that is to find it."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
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
    unrotated_pattern,
)
from tnexci.ground.checkpoint import fingerprint
from tnexci.ground.optimize import optimize
from tnexci.ground.start import Start, prepare, starting_state
from tnexci.runs.job.tables import LOADING, SEARCHING, as_file, as_flag, one_among, only_with
from tnexci.spectra.symmetry.detection import has_point_group
from tnexci.support.checks import as_list, one_of, positive_number, whole_number, within
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.lattice import Lattice, as_lattice
from tnexci.system.model import Model
from tnexci.system.state import IPEPS

_DEFAULTS = {name: p.default for name, p in inspect.signature(optimize).parameters.items()}


@dataclass(frozen=True)
class Ground:
    """With `search`, the keywords of `optimize`, the state is only where that would start."""

    state: IPEPS
    search: dict[str, Any] | None = None
    fingerprint: str | None = None  # of the search's checkpoint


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


def _rotation(given: Any, lattice: Lattice) -> Spiral | str | None:
    with within("rotation"):
        return parse_rotation(given, lattice) if isinstance(given, str) else given


def _pattern(table: Mapping[str, Any]) -> Any:
    given = table.get("pattern")
    return parse_pattern(given) if isinstance(given, str) else given


def _search(table: Mapping[str, Any], model: Model, folder: Path) -> Ground:
    bond, given = whole_number("D", table["D"]), _DEFAULTS | dict(table)
    rotation, pattern = _rotation(given["rotation"], model.lattice), _pattern(table)
    start = given["start"]
    if not isinstance(start, IPEPS | None):
        start = starting_state(as_file("start", start, folder), model, rotation, pattern)
    if "rotation" in table and rotation is None:
        pattern = unrotated_pattern(start, pattern)
    search = {
        "D": bond,
        "chi": whole_number("chi", table.get("chi", 4 * bond**2)),
        "rotation": rotation,
        "pattern": pattern,
        "seed": whole_number("seed", given["seed"], 0),
        "charges": given["charges"],
        "dtype": given["dtype"],
        "start": start,
        "tolerance": positive_number("tolerance", given["tolerance"], below=1),
        "max_steps": whole_number("max_steps", given["max_steps"]),
    }

    def prepared(symmetry: list[str]) -> Start:
        options = {"charges": given["charges"], "dtype": given["dtype"], "given": start}
        random = np.random.default_rng(search["seed"])
        return prepare(model, bond, rotation, pattern, symmetry=symmetry, random=random, **options)

    symmetry = _symmetry(table.get("symmetry", "auto"))
    if symmetry is None:
        is_plain = start is None and given["dtype"] is None
        symmetry = ["c4v"] if is_plain and _suits_c4v(prepared([]).space.template, model) else []
    space, vector, _ = prepared(symmetry)
    stamp = fingerprint(space, model, search["seed"], start)
    return Ground(space.state(vector), search | {"symmetry": symmetry}, stamp)


def _symmetry(given: Any) -> list[str] | None:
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
    if state.cell.size > 1 or state.lattice.name != "square":
        return False
    (terms,), d = model.frame_terms(state), state.physical_dim
    bond = dict(terms).get(((0, 0), (1, 0)))
    if bond is None or any(np.iscomplexobj(term.matrix) for term in terms):
        return False
    traceless = np.eye(d * d) - np.outer(np.eye(d), np.eye(d)) / d
    coupling = traceless @ bond.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, -1) @ traceless
    attracts = np.linalg.eigvalsh(coupling + coupling.T).max() < 1e-10 * model.scale
    return bool(attracts) and has_point_group(terms, d, model.scale)
