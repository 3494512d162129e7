"""The ways in which peps-torch spells one tensor. Legs stay in the file's order."""

from math import prod

import numpy as np

from tnexci.errors import InputError
from tnexci.files.json_tree import Node, expect, field, items, keyword
from tnexci.support.checks import within
from tnexci.support.text import parse_complex, parse_real, quote
from tnexci.system.state_file import LEGS, check_shapes

Shape = tuple[int, ...]
#: Positions in the flattened tensor, and the values there.
Elements = tuple[np.ndarray, np.ndarray]

PEPS_TORCH_LEGS = ("physical", "north", "west", "south", "east")
_MAX_FACTOR_DIM = 64
BASIS_KEYS = ("elem_tensors", "sym_tensors", "su2_tensors")  # one list, renamed over the years


def shape_of(node: Node, rank: int = len(LEGS)) -> Shape:
    """The shape that a tensor of `rank` legs declares, if it is within the limits."""
    if "dims" in node:
        shape = tuple(items(node, "dims", int))
    elif "physdim" in node:
        shape = (field(node, "physDim", int), *[field(node, "auxDim", int)] * 4)
    elif "blocks" in node:
        raise InputError('a tensor has "blocks", so every tensor needs "format": "abelian"')
    else:
        raise InputError('the tensor has neither "dims" nor "physDim" and "auxDim"')
    check_sizes([shape], rank)
    if rank != len(LEGS):
        return shape
    if "physdim" in node and field(node, "physDim", int) != shape[0]:
        raise InputError('"dims" and "physDim" disagree')
    if "auxdim" in node and field(node, "auxDim", int) not in shape[1:]:
        raise InputError('"dims" and "auxDim" disagree')
    return shape


def check_sizes(shapes: list[Shape], rank: int) -> None:
    """The limits on the tensors of sites, or with another `rank`, on their factors."""
    if rank == len(LEGS):
        return check_shapes(shapes)
    for shape in shapes:
        if len(shape) != rank or not all(1 <= size <= _MAX_FACTOR_DIM for size in shape):
            raise InputError(
                f"the shape is {quote(shape)}, but should have {rank} leg(s), each of dimension 1 "
                f"to the limit of {_MAX_FACTOR_DIM}"
            )


def dense(node: Node, rank: int = len(LEGS)) -> np.ndarray:
    """A tensor given as "entries" or as "data"."""
    return _filled(node, shape_of(node, rank))


def _filled(node: Node, shape: Shape) -> np.ndarray:
    positions, values = _elements(node, shape)
    tensor = np.zeros(prod(shape), values.dtype)
    tensor[positions] = values
    return tensor.reshape(shape)


def vector(node: Node, length: int) -> np.ndarray:
    """Coefficients for `length` elementary tensors, of which the zeros may be left out."""
    if (declared := items(node, "dims", int)) != [length]:
        raise InputError(f"{quote(declared)} coefficients for {length} elementary tensors")
    return _filled(node, (length,))


def read_basis(basis: list[Node], rank: int = len(LEGS)) -> tuple[Shape, list[Elements]]:
    shapes = {shape_of(node, rank) for node in basis}
    if len(shapes) != 1:
        raise InputError("the elementary tensors should be at least one, and all of one shape")
    (shape,), terms = shapes, []
    for number, node in enumerate(basis):
        with within(f"elementary tensor {number}"):
            terms.append(_elements(node, shape))
    return shape, terms


def combination(shape: Shape, terms: list[Elements], weights: np.ndarray) -> np.ndarray:
    tensor = np.zeros(prod(shape), np.result_type(weights, *{v.dtype for _, v in terms}))
    with np.errstate(all="ignore"):  # an overflow is refused with the other infinities
        for weight, (positions, values) in zip(weights, terms, strict=True):
            tensor[positions] += weight * values
    return tensor.reshape(shape)


def combinations(basis: list[Node], coefficients: list[Node]) -> list[np.ndarray]:
    """One linear combination of the basis for each set of coefficients."""
    shape, terms = read_basis(basis)
    check_shapes([shape] * len(coefficients))
    phases, tensors = _phases(basis), []
    for node in coefficients:
        with within('"coeffs"'):
            weights = _filled(node, (len(basis),))
            if (count := len(node.get("entries", weights))) != len(basis):
                raise InputError(f"{count} coefficients for {len(basis)} elementary tensors")
        tensors.append(combination(shape, terms, phases * weights))
    return tensors


def _phases(basis: list[Node]) -> np.ndarray:
    """The factor of each elementary tensor. A chiral state is A_1 + i A_2."""
    groups = [keyword(expect(node.get("meta", {}), dict, '"meta"'), "pg", "") for node in basis]
    if len(set(groups)) == 1:
        return np.ones(len(basis))
    if set(groups) != {"a_1", "a_2"}:
        raise InputError(
            f"the basis mixes the representations {quote(sorted({g.upper() for g in groups}))}; "
            "only A_1 with A_2 has a known meaning"
        )
    if groups != sorted(groups):
        # peps-torch would pair the coefficients with a sorted list, not with this one.
        raise InputError(
            "an A_2 tensor comes before an A_1 tensor, which leaves open which coefficient "
            "belongs to which; list the A_1 tensors first"
        )
    return np.where(np.array(groups) == "a_2", 1j, 1)


def _elements(node: Node, shape: Shape) -> Elements:
    layout = keyword(node, "format", "legacy")
    if layout not in ("legacy", "1d"):
        raise InputError(f'the tensor format {quote(layout)} is not known; "1D" and "abelian" are')
    positions, values = _data(node, shape) if layout == "1d" else _entries(node, shape)

    dtype = keyword(node, "dtype", "")
    if dtype not in ("", "float32", "float64", "complex64", "complex128"):
        raise InputError(f'"dtype" should be float64 or complex128, not {quote(dtype)}')
    imaginary = values.imag.any()
    if imaginary and dtype.startswith("float"):
        raise InputError(f'"dtype" is {dtype}, but some elements have an imaginary part')
    return positions, values if imaginary or dtype.startswith("complex") else values.real


def _data(node: Node, shape: Shape) -> Elements:
    data = field(node, "data", list)
    if len(data) != prod(shape):
        raise InputError(f'"data" has {len(data)} elements; the shape {shape} needs {prod(shape)}')
    with within('"data"'):
        return np.arange(len(data)), np.array([parse_complex(str(x)) for x in data], complex)


def _entries(node: Node, shape: Shape) -> Elements:
    entries = field(node, "entries", list)
    if "numentries" in node and field(node, "numEntries", int) != len(entries):
        raise InputError(f'"numEntries" is {node["numentries"]}, but {len(entries)} are listed')
    rank = len(shape)
    elements: dict[int, complex] = {}
    for entry in entries:
        try:
            fields = expect(entry, str, "it").split()
            if len(fields) not in (rank + 1, rank + 2):
                raise InputError(
                    f"it should hold {rank} {'index' if rank == 1 else 'indices'}, a real part "
                    "and perhaps an imaginary part"
                )
            position = _position(fields, shape)
            if position in elements:
                raise InputError("an earlier entry has the same indices")
            elements[position] = complex(*map(parse_real, fields[rank:]))
        except InputError as error:
            raise InputError(f"entry {quote(entry)}: {error}") from None
    return np.array(list(elements), int), np.array(list(elements.values()), complex)


def _position(fields: list[str], shape: Shape) -> int:
    position = 0
    for word, size in zip(fields, shape, strict=False):
        if not (word.isascii() and word.isdigit() and len(word) < 10 and int(word) < size):
            raise InputError(f"the index {quote(word)} is out of the range 0 to {size - 1}")
        position = position * size + int(word)
    return position
