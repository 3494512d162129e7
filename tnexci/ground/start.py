"""From the user's choices to the space to search and the point to start from."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.files import load_state
from tnexci.ground.meanfield import gaussian, product_state
from tnexci.ground.space import Space
from tnexci.ground.spin_symmetry import charge_mask, default_charges, u1_signs
from tnexci.support.checks import as_array, one_of
from tnexci.system.cell import Pattern, as_pattern, entry, overlay
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.model import Model
from tnexci.system.state import IPEPS
from tnexci.system.state_file import check_shapes

_ONE_SITE = ((0,),)


class Start(NamedTuple):
    space: Space
    vector: np.ndarray
    is_fresh: bool  # it has freedom that no earlier optimisation has explored


def prepare(
    model: Model,
    bond: int,
    rotation: Spiral | str | None,
    pattern: Sequence[Sequence[int]] | None,
    *,
    symmetry: str | Sequence[str] | None,
    charges: Sequence[float] | None,
    dtype: Any,
    given: IPEPS | None,
    random: np.random.Generator,
) -> Start:
    symmetries = _symmetries(symmetry)
    if charges is not None and "u1" not in symmetries:
        raise InputError("charges belong to the U(1) constraint: give symmetry='u1' as well")
    rotation, pattern = _layout(model, rotation, pattern, given)
    shape = (max(map(max, pattern)) + 1, model.physical_dim, *[bond] * 4)
    check_shapes([shape[1:]] * shape[0])
    template = IPEPS(list(np.ones(shape)), pattern, rotation, model.lattice)
    _check_fit(template, model, "c4v" in symmetries)
    is_complex = _is_complex(dtype, template, model, given, bool(symmetries))
    if "u1" in symmetries:
        u1_signs(template, model)
    if given is None:
        rows = product_state(template, model, random, is_complex, sharp="u1" in symmetries)
        cores = [row.reshape(-1, 1, 1, 1, 1) for row in rows]
    else:
        cores = _tiled(given, pattern, bond)
    tensors, known = np.zeros(shape, np.result_type(*cores)), np.zeros(shape, bool)
    for tensor, filled, core in zip(tensors, known, cores, strict=True):
        corner = tuple(map(slice, core.shape))
        tensor[corner], filled[corner] = core / np.linalg.norm(core), True
    allowed = np.ones(shape, bool)
    if "u1" in symmetries:
        allowed = charge_mask(template, model, tensors[:, :, 0, 0, 0, 0], _charges(charges, bond))
    space = Space(template, allowed, "c4v" in symmetries, is_complex)
    vector = space.vector(tensors)
    if vector @ vector < 0.9 * len(tensors):
        raise InputError(
            "the starting state is far from having the symmetry asked for, at least in the gauge "
            "of its bonds; drop the constraint, or start from a state that was optimised with it"
        )
    # Each further excited bond is rarer in a ground state; equal noise would stall the CTM.
    excited = np.count_nonzero(np.indices(shape[2:]), axis=0)
    noise = 0.1 * 0.3 ** (excited - 1.0) * gaussian(random, shape, is_complex)
    is_fresh = (
        given is None
        or not known.all()
        or len(tensors) > len(given.tensors)
        or is_complex > np.iscomplexobj(tensors)
    )
    return Start(space, vector + space.vector(noise * ~known), is_fresh)


def starting_state(start: Any, model: Model, rotation: Any, pattern: Any) -> IPEPS | None:
    """A state, or the one in a file. The arguments supply what its format does not record."""
    if start is None or isinstance(start, IPEPS):
        return start
    if not isinstance(start, str | os.PathLike):
        raise InputError(f"start must be a tnexci.IPEPS or a file, not {type(start).__name__}")
    return load_state(start, pattern, rotation, model.lattice)


def _symmetries(symmetry: Any) -> set[str]:
    names = symmetry if isinstance(symmetry, list | tuple | set) else [symmetry]
    return {one_of("symmetry", name, ("c4v", "u1")) for name in names if name is not None}


def _charges(charges: Sequence[float] | None, bond: int) -> Sequence[float]:
    if charges is None:
        return default_charges(bond)
    values = as_array(charges, "charges")
    if values.shape != (bond,) or values[0] or np.any(values != np.round(values.real)):
        raise InputError(f"charges must be {bond} whole numbers, starting with 0, not {charges!r}")
    return values.real.tolist()


def _layout(
    model: Model, rotation: Any, pattern: Any, given: IPEPS | None
) -> tuple[Spiral | None, Pattern]:
    rotation = as_rotation(rotation, model.lattice)
    if given is not None:
        model.check_spins(given)
        if rotation is not None and rotation != given.rotation:
            raise InputError(
                f"the starting state has the rotation {given.rotation}, not {rotation}; leave "
                "rotation out, or start from state.unfolded() to work in the laboratory frame"
            )
        return given.rotation, given.pattern if pattern is None else as_pattern(pattern)
    if pattern is not None:
        return rotation, as_pattern(pattern)
    needed = overlay(model.cell.pattern, model.lattice.pattern or _ONE_SITE)
    if rotation is not None:
        return rotation, needed
    return model.rotation, overlay(model.pattern or _ONE_SITE, needed)


def _check_fit(template: IPEPS, model: Model, c4v: bool) -> None:
    try:
        model.frame_terms(template)
    except InputError as error:
        cause = str(error).split(";")[0]
        raise InputError(f"{cause}; choose another rotation or a larger pattern") from None
    if c4v and (template.cell.size > 1 or template.lattice.name != "square"):
        raise InputError(
            "the C4v constraint needs the square lattice and a single site; "
            "a rotation such as 'neel' turns an antiferromagnet into one"
        )


def _is_complex(
    dtype: Any, template: IPEPS, model: Model, given: IPEPS | None, constrained: bool
) -> bool:
    from_complex = given is not None and np.iscomplexobj(given.site_tensors[0])
    if dtype is None:
        terms = [term.matrix for site in model.frame_terms(template) for term in site]
        unconstrained = given is None and not constrained
        return unconstrained or from_complex or any(map(np.iscomplexobj, terms))
    names = {"real": False, "float": False, "float64": False, "complex": True, "complex128": True}
    wanted = names[one_of("dtype", getattr(dtype, "__name__", dtype), names)]
    if from_complex and not wanted:
        raise InputError("the starting state is complex, so the tensors cannot be real")
    return wanted


def _tiled(given: IPEPS, pattern: Pattern, bond: int) -> list[np.ndarray]:
    """The starting state's tensor for each tensor of the pattern."""
    if (largest := max(max(tensor.shape[1:]) for tensor in given.tensors)) > bond:
        raise InputError(f"the starting state has bond dimension {largest}, more than D = {bond}")
    sources: dict[int, int] = {}
    for y, x in np.ndindex(np.shape(overlay(pattern, given.pattern))):
        source = entry(given.pattern, x, y)
        if sources.setdefault(entry(pattern, x, y), source) != source:
            raise InputError(
                "the pattern cannot hold the starting state, whose pattern is "
                f"{[list(row) for row in given.pattern]}"
            )
    return [given.tensors[sources[index]] for index in sorted(sources)]
