"""Writing peps-torch's JSON."""

import json
import os
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.files.peps_torch.cell import is_ambiguous
from tnexci.files.peps_torch.tensors import PEPS_TORCH_LEGS
from tnexci.support.text import MAX_TEXT_BYTES
from tnexci.support.writing import atomic_write, check_ending
from tnexci.system.cell import entry
from tnexci.system.lattice import LATTICES, refuse_fermions, same_lattice
from tnexci.system.state import IPEPS
from tnexci.system.state_file import LEGS

_BYTES_PER_ENTRY = 75  # at most, with its indentation


def save_peps_torch(state: IPEPS, path: str | os.PathLike[str]) -> None:
    """Write a state as peps-torch JSON, to full precision.

    The format has no place for a rotation or a lattice, so a state with either is refused.
    """
    refuse_fermions(state.lattice, "peps-torch JSON")
    if state.rotation is not None:
        raise InputError(
            "peps-torch JSON cannot record a rotation: write state.unfolded(), which is the same "
            "state on a larger cell, or IPEPS(state.tensors, state.pattern) for the bare tensors"
        )
    if not same_lattice(state.lattice, LATTICES["square"], state.physical_dim):
        raise InputError(
            f"peps-torch JSON cannot record the {state.lattice.name} lattice: write "
            "IPEPS(state.tensors, state.pattern) for the bare tensors"
        )
    # peps-torch wants one tensor for each inequivalent site, even where two are equal.
    cell = state.cell
    tensors = [state.tensors[entry(state.pattern, *at)] for at in cell.positions]
    if sum(map(np.count_nonzero, tensors)) * _BYTES_PER_ENTRY > MAX_TEXT_BYTES:
        raise InputError(
            f"as JSON, this state could pass the limit of {MAX_TEXT_BYTES // 2**20} MiB on text "
            "files; use state.save"
        )
    names = [f"A{site}" for site in range(cell.size)]
    pattern = [[names[site] for site in row] for row in cell.pattern]
    # Two periods across show that the cell repeats with no shift.
    if is_ambiguous(len(pattern[0]), len(pattern), cell.size):
        pattern = [row * 2 for row in pattern] if len(pattern[0]) == 1 else pattern * 2

    dtype = np.result_type(*tensors)  # peps-torch refuses a mixture
    tree = {
        "lX": len(pattern[0]),
        "lY": len(pattern),
        "siteIds": names,
        "map": [
            {"siteId": name, "x": x, "y": y}
            for name, (x, y) in zip(names, cell.positions, strict=True)
        ],
        "pattern": pattern,
        "sites": [
            _site(name, tensor.astype(dtype)) for name, tensor in zip(names, tensors, strict=True)
        ],
    }
    check_ending(path, "JSON")
    with atomic_write(path) as draft:
        draft.write_bytes(json.dumps(tree, indent=1).encode() + b"\n")


def _site(name: str, tensor: np.ndarray) -> dict[str, Any]:
    tensor = tensor.transpose([LEGS.index(leg) for leg in PEPS_TORCH_LEGS])
    values = tensor[tensor != 0]
    parts = np.column_stack([values.real, values.imag] if np.iscomplexobj(values) else [values])
    entries = [
        " ".join(map(repr, indices + numbers))
        for indices, numbers in zip(np.argwhere(tensor).tolist(), parts.tolist(), strict=True)
    ]
    return {
        "siteId": name,
        "dtype": tensor.dtype.name,
        "dims": tensor.shape,
        "numEntries": len(entries),
        "entries": entries,
    }
