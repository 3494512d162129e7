"""Reading peps-torch's JSON: which ansatz it holds, and the tensors of a plain iPEPS."""

import math
from dataclasses import replace

import numpy as np

from tnexci.errors import InputError
from tnexci.files import json_tree
from tnexci.files.contents import Contents
from tnexci.files.json_tree import Node, field, items, keyword
from tnexci.files.peps_torch.blocks import block_shapes, lay_out, read_blocks
from tnexci.files.peps_torch.cell import read_cell, read_map, site_name
from tnexci.files.peps_torch.ipess import is_ipess, read_ipess
from tnexci.files.peps_torch.tensors import (
    BASIS_KEYS,
    PEPS_TORCH_LEGS,
    combinations,
    dense,
    shape_of,
)
from tnexci.support.checks import nearest_name, within
from tnexci.support.text import quote
from tnexci.system.state_file import LEGS, check_count, check_shapes


def read_peps_torch(text: str) -> Contents:
    """The state in a JSON text. Tensors are numbered as they first appear, row by row."""
    tree = json_tree.parse(text)
    if is_ipess(tree):
        _check_spelling(tree, "SYM_UP_DOWN", "SYM_BOND_S", "pattern")
        return read_ipess(tree)
    _check_ansatz(tree)
    _check_spelling(tree, "aux_ind_seq", "pattern")
    listed = _by_name(items(tree, "sites" if "sites" in tree else "coeffs", dict))
    order, placement, tiling = read_cell(tree, read_map(tree, list(listed)))
    nodes = {name: listed[name] for name in order}

    if all(keyword(node, "format", "") == "abelian" for node in nodes.values()):
        # peps-torch ignores "aux_ind_seq" for these tensors.
        tensors = read_blocks(nodes, [PEPS_TORCH_LEGS.index(leg) for leg in LEGS])
        contents = Contents(
            "peps-torch abelian",
            lambda pattern: lay_out(tensors, pattern),
            np.result_type(*{tensor.dtype for tensor in tensors}),
            block_shapes(tensors),
        )
    else:
        axes = _axes(tree)
        arrays = [array.transpose(axes) for array in _dense_tensors(tree, nodes)]
        contents = Contents.of("peps-torch", arrays)
    contents = replace(contents, pattern=tiling, placement=placement)
    return _with_spiral(contents, tree) if "q" in tree else contents


def _check_ansatz(tree: Node) -> None:
    """Refuse, by name if it has one, whatever is no list of tensors or of their coefficients."""
    if "sites" not in tree and "coeffs" not in tree:
        _refuse_yastn(tree)
    parts = tree.get("elem_tensors")
    if "kagome_sites" in tree:
        raise InputError(
            'this is peps-torch\'s oldest iPESS format, "kagome_sites", which does not record the '
            "order of its legs; read it in peps-torch and save it again"
        )
    if "sites" not in tree and isinstance(parts, dict) and {"t_aux", "site"} & set(parts):
        name = "triangular point-group" if "t_aux" in parts else "bipartite site-and-bond"
        raise InputError(
            f"this is peps-torch's {name} ansatz, which is not read; save its on-site tensors "
            "from peps-torch with write_ipeps"
        )
    if ("sites" in tree) == ("coeffs" in tree):
        raise InputError(
            'this JSON is not a square-lattice peps-torch state, which has "sites" or else '
            '"coeffs", nor an iPESS, which has "ipess_tensors" or "elem_tensors"'
        )


def _refuse_yastn(tree: Node) -> None:
    """YASTN writes a PEPS as a "lattice" or "geometry" with its tensors, or else a lone tensor."""
    keys = set(tree)
    is_peps = keys & {"lattice", "geometry"} and keys & {"parameters", "data", "site_data"}
    if is_peps or keys >= {"struct", "config"} or keys >= {"_d", "s"}:
        flags = json_tree.values_under(tree, "fermionic")
        if any(flag is True or (isinstance(flag, list) and any(flag)) for flag in flags):
            raise InputError(
                "this is a state of fermions in YASTN's format; tnexci reads neither that format "
                "nor other codes' fermionic tensors"
            )
        raise InputError(
            "this is YASTN's format, which is not read; save the tensors in dense form, with "
            "numpy.save or as peps-torch JSON"
        )


def _with_spiral(contents: Contents, tree: Node) -> Contents:
    """peps-torch turns by q[0] of a circle for a step either way, and never uses q[1]."""
    try:
        turns = dense(field(tree, "q", dict), rank=1)[0]
        if turns.imag or abs(turns) > 1e6:
            raise InputError(f"{turns} is no number of turns")
    except InputError as error:
        return replace(contents, open_spiral=f"the spiral's wave vector cannot be read ({error})")
    angle = math.tau * float(turns.real)
    return replace(contents, angles=(-angle, angle))


def _check_spelling(tree: Node, *keys: str) -> None:
    """Other keys are ignored, but ignoring one of these would give a different state."""
    for key in keys:
        near = nearest_name(key, list(tree)[:100], 0.75)
        if near and key.lower() not in tree:
            raise InputError(f'the key {quote(near)} is not known; did you mean "{key}"?')


def _dense_tensors(tree: Node, nodes: dict[str, Node]) -> list[np.ndarray]:
    if "coeffs" in tree:
        key = next((key for key in BASIS_KEYS if key in tree), BASIS_KEYS[0])
        return combinations(items(tree, key, dict), list(nodes.values()))
    check_shapes([shape_of(node) for node in nodes.values()])
    arrays = []
    for name, node in nodes.items():
        with within(f"tensor {name}"):
            arrays.append(dense(node))
    return arrays


def _axes(tree: Node) -> list[int]:
    """The file's axis for each of our legs."""
    # Item i names the stored virtual leg that points up, left, down or right, for i = 0 to 3.
    order = items(tree, "aux_ind_seq", int) if "aux_ind_seq" in tree else [0, 1, 2, 3]
    if sorted(order) != [0, 1, 2, 3]:
        raise InputError(f'"aux_ind_seq" should be a permutation of 0 to 3, not {quote(order)}')
    stored = [0, *(axis + 1 for axis in order)]
    return [stored[PEPS_TORCH_LEGS.index(leg)] for leg in LEGS]


def _by_name(nodes: list[Node]) -> dict[str, Node]:
    check_count(len(nodes))
    named = {}
    for node in nodes:
        name = site_name(node.get("siteid", "A" if len(nodes) == 1 else None))
        if name in named:
            raise InputError(f'two tensors have the "siteId" {name}')
        named[name] = node
    return named
