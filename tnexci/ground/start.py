"""From the user's choices to the space to search and the point to start from."""

import copy
import functools
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.ground.guide.fermions import best_arrangement, graded, widened_charges
from tnexci.ground.meanfield import MeanField, gaussian
from tnexci.ground.options import SearchOptions
from tnexci.ground.space import Space, blank
from tnexci.ground.spin_symmetry import charge_mask, default_charges, fitted_charges
from tnexci.models.conservation import conserves_parity, has_point_group
from tnexci.models.factored import total
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.cell import Pattern, as_pattern, entry, overlay
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.grading import along
from tnexci.system.lattice import Lattice, sz_levels
from tnexci.system.state import IPEPS
from tnexci.system.state_file import check_shapes

_ONE_SITE = ((0,),)


class Start(NamedTuple):
    space: Space
    vector: np.ndarray
    is_fresh: bool  # it has freedom that no earlier optimisation has explored


def prepare(
    model: Model, options: SearchOptions, old_defaults: bool = False, free: tuple[int, ...] = ()
) -> Start:
    """The space and the first point. `free` is as for a `Space`.

    Older checkpoints need `old_defaults`: a real start stays real, and charges are not fitted.
    """
    bond, given, symmetries = options.D, options.start, options.symmetry
    random = np.random.default_rng(options.seed)
    rotation, pattern = _layout(model, options)
    shape = (max(map(max, pattern)) + 1, model.physical_dim, *[bond] * 4)
    check_shapes([shape[1:]] * shape[0])
    template = blank(model, pattern, rotation, bond)
    _check_fit(template, model, "c4v" in symmetries)
    is_complex, has_fermions = _is_complex(options, template, model), bool(model.lattice.particles)
    if not (
        old_defaults
        or has_fermions
        or is_complex
        or given is None
        or options.dtype is not None
        or "u1" in symmetries
    ):
        # A start that happens to be real must not hide a way down, such as an order along y.
        is_complex = MeanField(template, model).needs_complex()
    axis = (
        _parity_axis(template, model, options, is_complex)
        if "z2" in symmetries and not has_fermions
        else "z"
    )
    if given is None and has_fermions:
        rows = np.eye(model.physical_dim)[best_arrangement(template, model)]
        cores = [row.reshape(-1, 1, 1, 1, 1) for row in rows]
    elif given is None:
        kind = options.seed, is_complex, options.has_charges, axis
        rows, random = copy.deepcopy(_cold_start(model, pattern, rotation, *kind))
        cores = [row.reshape(-1, 1, 1, 1, 1) for row in rows]
    else:
        cores = _tiled(given, pattern, bond)
    tensors, known = np.zeros(shape, np.result_type(*cores)), np.zeros(shape, bool)
    for tensor, filled, core in zip(tensors, known, cores, strict=True):
        corner = tuple(map(slice, core.shape))
        tensor[corner], filled[corner] = core / np.linalg.norm(core), True
    allowed = np.ones(shape, bool)
    if has_fermions:
        charges_of_legs = widened_charges(template, model, cores, options)
        template, allowed = graded(template, tensors, charges_of_legs)
    elif options.has_charges:
        charges, turned = options.charges, np.array(along(axis, list(tensors), model.lattice))
        if charges is None and old_defaults:
            charges = default_charges(bond)
        elif charges is None:
            charges = fitted_charges(template, model, turned, options.modulus)
        allowed = charge_mask(template, model, turned[:, :, 0, 0, 0, 0], charges, options.modulus)
    space = Space(template, allowed, "c4v" in symmetries, is_complex, free, axis)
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


@functools.lru_cache(maxsize=4)  # a run prepares the same search several times
def _cold_start(
    model: Model,
    pattern: Pattern,
    frame: Spiral | None,
    seed: int,
    is_complex: bool,
    sharp: bool,
    axis: str,
) -> tuple[np.ndarray, np.random.Generator]:
    """The best product state, and the random numbers that are left for the noise."""
    field, random = MeanField(blank(model, pattern, frame), model), np.random.default_rng(seed)
    return field.best(random, is_complex, sharp, axis).rows, random


def _parity_axis(template: IPEPS, model: Model, options: SearchOptions, is_complex: bool) -> str:
    """The axis of the conserved parity. Of z and x, it is that which suits the start better."""
    if not (axes := [axis for axis in "zx" if conserves_parity(template, model, axis)]):
        raise InputError(
            "the Z₂ constraint needs a model that half a turn of all spins about z or about x "
            "leaves as it is, in the state's frame"
        )

    def misfit(axis: str) -> float:
        if (given := options.start) is None:
            random = np.random.default_rng(options.seed)
            return MeanField(template, model).best(random, is_complex, True, axis).energy
        sz = sz_levels(model.lattice, model.physical_dim)
        cores = np.array([x[:, 0, 0, 0, 0] for x in along(axis, given.site_tensors, model.lattice)])
        return -float(np.abs(np.abs(cores) ** 2 @ (-1.0) ** np.round(sz - sz[0])).sum())

    return min(axes, key=lambda axis: round(misfit(axis), 6)) if axes[1:] else axes[0]


def _layout(model: Model, options: SearchOptions) -> tuple[Spiral | None, Pattern]:
    given, pattern = options.start, None if isinstance(options.pattern, str) else options.pattern
    rotation = as_rotation(options.rotation, model.lattice)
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
    needed = smallest_pattern(model)
    if rotation is not None:
        return rotation, needed
    return model.rotation, overlay(model.pattern or _ONE_SITE, needed)


def _check_fit(template: IPEPS, model: Model, c4v: bool) -> None:
    try:
        model.check_fit(template)
    except InputError as error:
        cause = str(error).split(";")[0]
        raise InputError(f"{cause}; choose another rotation or a larger pattern") from None
    if c4v and template.cell.size > 1:
        raise InputError(
            "the C4v constraint needs a single site; a rotation such as 'neel' turns an "
            "antiferromagnet into one"
        )
    if c4v and not (_is_square(model.lattice) or has_point_group(template, model)):
        raise InputError(
            "the C4v constraint needs the symmetry of the square, and neither the lattice nor the "
            "couplings between its tensors have it; drop the constraint"
        )


def suits_c4v(state: IPEPS, model: Model) -> bool:
    """Whether one real tensor with the symmetry of the square is a fair ansatz.

    Such a state is reflection positive across a bond: ⟨O ⊗ O⟩ ≥ 0 for every real O. So the bond's
    term must be −Σ O ⊗ O as well, or the constraint would fight the model.
    """
    if state.cell.size > 1:
        return False
    terms = {term.offsets: total([term]) for term in model.factored(state)[0]}
    bond = terms.get(((0, 0), (1, 0)))
    if bond is None or any(np.iscomplexobj(term.numbers) for term in terms.values()):
        return False
    left, right = (stack.reshape(len(stack), -1)[1:] for stack in bond.factors)  # traceless
    basis = np.linalg.qr(np.vstack([left, right]).T).Q
    coupling = (left @ basis).T @ bond.numbers[1:, 1:] @ (right @ basis)
    attracts = np.linalg.eigvalsh(coupling + coupling.T).max(initial=0) < 1e-10 * model.scale
    return bool(attracts) and has_point_group(state, model)


def _is_square(lattice: Lattice) -> bool:
    """Whether a quarter turn takes a1 to a2, and every spin of a tensor to itself."""
    metric = np.dot(lattice.vectors, np.transpose(lattice.vectors))
    spread = np.ptp(np.array(lattice.positions_at((0, 0))), axis=0)
    return np.allclose(metric / metric[0, 0], np.eye(2)) and np.allclose(spread, 0)


def _is_complex(options: SearchOptions, template: IPEPS, model: Model) -> bool:
    given, wanted = options.start, options.is_complex
    from_complex = given is not None and np.iscomplexobj(given.site_tensors[0])
    if wanted is None:
        terms = (term.is_complex for site in model.factored(template) for term in site)
        unconstrained = given is None and not (options.symmetry or model.lattice.particles)
        return unconstrained or from_complex or any(terms)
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
