"""peps-torch's abelian tensors, which are lists of blocks, laid out as dense ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod

import numpy as np

from tnexci.errors import InputError
from tnexci.files.json_tree import Node, field, items
from tnexci.files.peps_torch.tensors import check_sizes, dense, shape_of
from tnexci.support.checks import within
from tnexci.support.hdf5 import MAX_ELEMENTS
from tnexci.system.cell import Cell, Pattern, entry
from tnexci.system.state import BONDS
from tnexci.system.state_file import LEGS, check_shapes

Charge = tuple[int, ...]
#: The dimension that goes with each charge of a leg.
Sectors = dict[Charge, int]
#: A tensor's number and one of its axes.
Leg = tuple[int, int]
#: Two legs that must have the same sectors.
Link = tuple[Leg, Leg]


@dataclass(frozen=True)
class BlockTensor:
    """Blocks by the charges of their legs, and the direction of each leg; all in our leg order."""

    blocks: dict[tuple[Charge, ...], np.ndarray]
    signature: tuple[int, ...]
    legs: list[str]  # how messages name them

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{block.dtype for block in self.blocks.values()})


def read_blocks(nodes: dict[str, Node], axes: list[int]) -> list[BlockTensor]:
    """The tensors of a cell, by name. `axes` takes the file's leg order to ours."""
    blocks = [block for node in nodes.values() for block in items(node, "blocks", dict)]
    if sum(prod(shape_of(block, len(axes))) for block in blocks) > MAX_ELEMENTS:
        raise InputError(f"the blocks have more elements than the limit of {MAX_ELEMENTS}")
    tensors = []
    for number, (name, node) in enumerate(nodes.items()):
        legs = (
            [f"the {leg} leg of tensor {number}" for leg in LEGS]
            if len(axes) == len(LEGS)
            else [f"leg {axis} of {name}" for axis in axes]
        )
        with within(f"tensor {name}"):
            tensors.append(_read_tensor(node, axes, legs))
    return tensors


def _read_tensor(node: Node, axes: list[int], legs: list[str]) -> BlockTensor:
    signature = items(node, "signature", int)
    rank = len(axes)
    if len(signature) != rank or not set(signature) <= {1, -1}:
        raise InputError(f'"signature" should be 1 or -1 for each of {rank} legs')
    if node.get("fermionic") or node.get("isdiag"):
        raise InputError("fermionic and diagonal tensors are not supported")
    count = field(node, "nsym", int)
    blocks = {}
    for block in items(node, "blocks", dict):
        flat = items(block, "charges", int)
        with within(f"block {flat[:20]}"):
            if len(flat) != count * rank:
                raise InputError(f"it should have {count} charges for each of {rank} legs")
            charges = [tuple(flat[leg * count : (leg + 1) * count]) for leg in range(rank)]
            _check_conservation(node, signature, charges)
            key = tuple(charges[axis] for axis in axes)
            if key in blocks:
                raise InputError("an earlier block has the same charges")
            blocks[key] = dense(block, rank).transpose(axes)
    if not blocks:
        raise InputError("it has no blocks")
    return BlockTensor(blocks, tuple(signature[axis] for axis in axes), legs)


def _check_conservation(node: Node, signature: list[int], charges: list[Charge]) -> None:
    """A damaged charge would open a new sector and pass for another state."""
    group = str(node.get("symmetry")).lower()  # "U(1)", "U1xU1" or ["U1"], by the file's age
    if "u" not in group or "z" in group or not isinstance(node.get("n"), list):
        return
    total = [
        sum(sign * q for sign, q in zip(signature, column, strict=True))
        for column in zip(*charges, strict=True)
    ]
    if total != items(node, "n", int):
        raise InputError(f'its charges add up to {total}, not to the tensor\'s "n"')


def block_shapes(tensors: list[BlockTensor]) -> list[tuple[int, ...]]:
    """The dense shapes, short of any sector that only a neighbour's end of a bond has."""
    shapes = [_shape(legs) for legs in _sectors(tensors, [], range(len(tensors)))]
    check_shapes(shapes)
    return shapes


def lay_out(tensors: list[BlockTensor], pattern: Pattern) -> list[np.ndarray]:
    """The dense tensors of an iPEPS."""
    bonds = {
        ((entry(pattern, x, y), near), (entry(pattern, x + dx, y + dy), far))
        for x, y in Cell(pattern).positions
        for (dx, dy), near, far in BONDS
    }
    return densify(tensors, sorted(bonds), range(len(tensors)))


def densify(
    tensors: list[BlockTensor], bonds: list[Link], with_spin: Sequence[int]
) -> list[np.ndarray]:
    """Dense tensors in which both ends of each bond list the same sectors in the same order.

    The tensors `with_spin` have a physical leg first.
    """
    for (a, i), (b, j) in bonds:
        # A lone C4v tensor has all its legs in one direction, and meets its own mirror image.
        if len(tensors) > 1 and tensors[a].signature[i] == tensors[b].signature[j]:
            raise InputError(
                f"{tensors[a].legs[i]} and {tensors[b].legs[j]} have the same signature, so they "
                "cannot form a bond; check the pattern"
            )
    sectors = _sectors(tensors, bonds, with_spin)
    _check_spins([tensors[number] for number in with_spin], sectors[with_spin[0]][0])
    check_sizes([_shape(legs) for legs in sectors], len(sectors[0]))
    arrays = []
    for tensor, legs in zip(tensors, sectors, strict=True):
        slices = [_slices(leg) for leg in legs]
        array = np.zeros(_shape(legs), tensor.dtype)
        for charges, block in tensor.blocks.items():
            array[tuple(leg[q] for leg, q in zip(slices, charges, strict=True))] = block
        arrays.append(array)
    return arrays


def _check_spins(tensors: list[BlockTensor], physical: Sectors) -> None:
    """The file lists only the physical states that occur, which may not fix their numbering."""
    d = sum(physical.values())
    one_spin = set(physical) == {(twice_m,) for twice_m in range(1 - d, d, 2)}
    alike = all({charges[0] for charges in tensor.blocks} == set(physical) for tensor in tensors)
    if d < 2 or not (one_spin or alike) or len({tensor.signature[0] for tensor in tensors}) > 1:
        raise InputError(
            f"the physical charges {[list(q) for q in sorted(physical)]} do not show which spin "
            "state is which; save the state from peps-torch in dense form"
        )


def _sectors(
    tensors: list[BlockTensor], bonds: list[Link], with_spin: Sequence[int]
) -> list[list[Sectors]]:
    """The sectors of each leg of each tensor, pooled over bonds and over the physical legs."""
    legs = [(n, axis) for n, tensor in enumerate(tensors) for axis in range(len(tensor.signature))]
    pools: dict[Leg, Sectors] = {leg: {} for leg in legs}
    for a, b in [*bonds, *(((with_spin[0], 0), (number, 0)) for number in with_spin)]:
        pools |= {leg: pools[a] for leg in legs if pools[leg] is pools[b]}
    sectors: list[list[Sectors]] = [[] for _ in tensors]
    for (number, axis), pool in pools.items():
        sectors[number].append(pool)
        for charges, block in tensors[number].blocks.items():
            size = pool.setdefault(charges[axis], block.shape[axis])
            if size != block.shape[axis]:
                raise InputError(
                    f"on {tensors[number].legs[axis]}, the charge {list(charges[axis])} "
                    f"has dimension {block.shape[axis]} in one block and {size} in another"
                )
    return sectors


def _shape(legs: list[Sectors]) -> tuple[int, ...]:
    return tuple(sum(sectors.values()) for sectors in legs)


def _slices(sectors: Sectors) -> dict[Charge, slice]:
    """Highest charge first: a physical charge is 2m, and our index 0 is the highest m."""
    charges = sorted(sectors, reverse=True)
    ends = accumulate(sectors[charge] for charge in charges)
    return {q: slice(end - sectors[q], end) for q, end in zip(charges, ends, strict=True)}
