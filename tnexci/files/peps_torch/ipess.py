"""peps-torch's iPESS states of the kagome lattice, contracted to one tensor for each triangle.

          north
            |
    west ─ T_u ─ B_c ─ T_d ─ B_a ─ east
                        |
                       B_b
                        |
                      south

A simplex T joins three spins. Each B carries one, on its first leg. In the order c, b, a they are
the spins 0, 1 and 2 of the "kagome" lattice.
"""

import re

import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import Contents
from tnexci.files.json_tree import Node, expect, field, items, keyword, values_under
from tnexci.files.peps_torch.blocks import densify, read_blocks
from tnexci.files.peps_torch.cell import read_cell, site_name
from tnexci.files.peps_torch.tensors import Shape, combination, dense, read_basis, vector
from tnexci.support.checks import within
from tnexci.support.text import quote
from tnexci.system.lattice import LATTICES
from tnexci.system.state_file import check_count, check_shapes

_PARTS = ("T_u", "T_d", "B_c", "B_b", "B_a")
_T_U, _T_D, _B_C, _B_B, _B_A = range(5)
_OLDER_NAMES = {
    "up_t": "t_u",
    "down_t": "t_d",
    "bond_s": "b_c",
    "bond_s1": "b_c",
    "bond_s2": "b_b",
    "bond_s3": "b_a",
}
_INNER_BONDS = [
    ((_T_U, 0), (_B_C, 2)),
    ((_B_C, 1), (_T_D, 0)),
    ((_T_D, 1), (_B_B, 1)),
    ((_T_D, 2), (_B_A, 1)),
]
_OUTER_BONDS = [((_B_B, 2), (_T_U, 1)), ((_B_A, 2), (_T_U, 2))]
#: A basis for the first representation goes on with the second, times i.
_PARTNERS = {"a_1": "a_2", "a_2": "a_1", "a": "b", "b": "a"}


def is_ipess(tree: Node) -> bool:
    parts = tree.get("elem_tensors")
    named = isinstance(parts, dict) and {"t_u", "b_c", *_OLDER_NAMES} & set(parts)
    return "sites" not in tree and bool(named or "ipess_tensors" in tree or "basis_t" in tree)


def read_ipess(tree: Node) -> Contents:
    """The plain form, with five tensors for each triangle of a cell, or a point-group form."""
    triangles = _triangles(tree)
    names = {place: site_name(str(place)) for place in triangles}
    order, placement, tiling = read_cell(tree, names)
    named = {names[place]: parts for place, parts in triangles.items()}
    arrays: list[np.ndarray] = []
    for name in order:
        factors = _factors(tree, named[name], len(order))
        check_shapes([*(array.shape for array in arrays), _site_shape(factors)])
        arrays.append(_contracted(*factors))
    layout = {"pattern": tiling, "placement": placement, "lattice": LATTICES["kagome"]}
    return Contents.of("peps-torch iPESS", arrays, **layout)


def _triangles(tree: Node) -> dict[tuple[int, int], Node]:
    """The tensors that the file lists for each (x, y)."""
    if "ipess_tensors" not in tree:
        return {(0, 0): field(tree, "coeffs" if "basis_t" in tree else "elem_tensors", dict)}
    listed = field(tree, "ipess_tensors", dict)
    if not any(key.startswith("(") for key in listed):
        return {(0, 0): listed}
    check_count(len(listed))
    triangles = {}
    for key in listed:
        match = re.fullmatch(r"\(\s*([0-9]{1,4})\s*,\s*([0-9]{1,4})\s*\)", key)
        if match is None or (place := (int(match[1]), int(match[2]))) in triangles:
            raise InputError(f'{quote(key)} in "ipess_tensors" should be a new site (x, y)')
        triangles[place] = field(listed, key, dict)
    return triangles


def _sources(tree: Node, listed: Node) -> list[str]:
    """Which tensor stands for each of the five. In a point-group form, some stand for several."""
    shared = "ipess_tensors" not in tree and not {part.lower() for part in _PARTS} <= set(listed)
    flags = {key: tree.get(key.lower(), shared) for key in ("SYM_UP_DOWN", "SYM_BOND_S")}
    for key, flag in flags.items():
        if not isinstance(flag, bool):
            raise InputError(f'"{key}" should be true or false, not {quote(flag)}')
    down = "T_u" if flags["SYM_UP_DOWN"] else "T_d"
    return ["T_u", down, "B_c", *(["B_c", "B_c"] if flags["SYM_BOND_S"] else ["B_b", "B_a"])]


def _factors(tree: Node, listed: Node, count: int) -> list[np.ndarray]:
    """The five dense tensors of one triangle in a cell of `count`."""
    renamed = {_OLDER_NAMES.get(key, key): node for key, node in listed.items()}
    if len(renamed) < len(listed):
        raise InputError("a tensor is listed twice, under its present name and an older one")
    sources = _sources(tree, renamed)
    nodes = {name: field(renamed, name, dict) for name in sources}
    if any(keyword(node, "format", "") == "abelian" for node in nodes.values()):
        if count > 1:
            raise InputError("an abelian iPESS is read only with one triangle to its cell")
        parts = {part: nodes[name] for part, name in zip(_PARTS, sources, strict=True)}
        blocks = read_blocks(parts, [0, 1, 2])
        return densify(blocks, _INNER_BONDS + _OUTER_BONDS, [_B_C, _B_B, _B_A])
    arrays = {}
    for name, node in nodes.items():
        with within(f"tensor {name}"):
            arrays[name] = _combination(tree, name, node) if "basis_t" in tree else dense(node, 3)
    return [arrays[name] for name in sources]


def _combination(tree: Node, name: str, coefficients: Node) -> np.ndarray:
    """A tensor from its basis, which peps-torch sorts by representation."""
    basis = items(field(tree, "basis_t", dict), name, dict)
    terms = [(1 + 0j, node) for node in basis]
    if (group := _point_group(tree, name)) is not None:
        labels = [str(next(values_under(node.get("meta"), "pg"), "")).lower() for node in basis]
        terms = [
            (phase, node)
            for phase, wanted in ((1 + 0j, group), (1j, _PARTNERS[group]))
            for node, label in zip(basis, labels, strict=True)
            if label == wanted
        ]
    shape, elements = read_basis([node for _, node in terms], 3)
    weights = vector(coefficients, len(terms)) * [phase for phase, _ in terms]
    total = combination(shape, elements, weights)
    return total if total.imag.any() else total.real


def _point_group(tree: Node, name: str) -> str | None:
    groups = tree.get("pgs") or {}
    if isinstance(groups, list):  # in older files: of the up simplex, the down one and the spins
        groups = dict(zip(map(str.lower, _PARTS), groups + groups[-1:] * 2, strict=False))
    group = expect(groups, dict, '"pgs"').get(name.lower())
    if group is not None and str(group).lower() not in _PARTNERS:
        raise InputError(f"the representation {quote(group)} is none of A_1, A_2, A and B")
    return group and str(group).lower()


def _site_shape(factors: list[np.ndarray]) -> Shape:
    for (a, i), (b, j) in _INNER_BONDS:
        if factors[a].shape[i] != factors[b].shape[j]:
            raise InputError(
                f"bonds do not match: leg {i} of {_PARTS[a]} has dimension {factors[a].shape[i]}, "
                f"but leg {j} of {_PARTS[b]} has {factors[b].shape[j]}"
            )
    up, _, corner, south, east = (factor.shape for factor in factors)
    if not corner[0] == south[0] == east[0]:
        raise InputError("B_a, B_b and B_c should have the same physical dimension")
    return corner[0] ** 3, up[1], east[2], south[2], up[2]


def _contracted(*factors: np.ndarray) -> np.ndarray:
    up, down, corner, south, east = factors
    with np.errstate(all="ignore"):  # an overflow is refused with the other infinities
        head = np.einsum("inw,pji->jpnw", up, corner)
        arms = np.einsum("jlqs,rle->jqrse", np.einsum("jkl,qks->jlqs", down, south), east)
        site = np.tensordot(head, arms, (0, 0))  # p n w q r s e
    site = site.transpose(0, 3, 4, 1, 6, 5, 2)
    return site.reshape(-1, *site.shape[3:])
