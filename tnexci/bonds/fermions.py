"""Signs that a state of fermions is a metal, or that its bonds have no room for their hopping.

A small D gives a metal a false gap, and tensors that keep the number of fermions give it a false
filling too. So the state's own correlations cannot tell. Its bands in mean field can.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.lattice import on_one
from tnexci.system.orbitals import names_on, odd_part, orbital_operator, parities
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension

_GRID = 48  # momenta along each side of the zone, the honeycomb's Dirac points among them
_NO_WEIGHT = 1e-6  # of an operator that can neither add a fermion nor take one away


def check_fermions(env: FixedPoint, model: Model, main: float) -> Iterator[Diagnostic]:
    """`main` is the amplitude, relative to the largest, of a state that a bond needs room for."""
    state, bond = env.state, bond_dimension(env.state)
    densities = [env.density(site) for site in range(state.cell.size)]
    if _is_gapless(*mean_field_bands(state, model, densities), state, model.filling):
        yield Diagnostic(
            "metallic",
            "the state looks metallic: in mean field, its bands reach the chemical potential. A "
            "Fermi surface is beyond the D that can be reached, so its density, its order and its "
            "gap may all be false. Choose a chemical potential inside a gap, or a pattern that "
            "holds an insulating order.",
        )
    elif 1 < bond < (needed := _needed_bond(state, model, densities, main)):
        yield Diagnostic(
            "no-room",
            f"D = {bond} is too small for this model: a bond has no room for all the ways in which "
            "fermions hop across it. So up to half of the kinetic energy and of the exchange "
            f"between spins is missing, which the error bars leave out. Optimise at D = {needed} "
            "or more.",
        )


def mean_field_bands(
    state: IPEPS, model: Model, densities: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """⟨{[a, Ĥ], b†}⟩ on a grid of momenta, and ⟨{a, b†}⟩, in a product of these density matrices.

    a and b run over the annihilation and then the creation operators of the cell. The first matrix
    over the second has the Hartree-Fock bands, or those of Hubbard's operators in the t-J model.
    """
    lattice, cell, d = state.lattice, state.cell, state.physical_dim
    particles = str(lattice.particles)
    names = [x for x in ("c", "c_up", "c_down") if x in names_on(particles)]
    places = itertools.product(range(lattice.spin_count), names)
    lowering = [on_one(lattice, orbital_operator(x, particles), j, d) for j, x in places]
    ladder = np.array([*lowering, *(x.T for x in lowering)])
    odd = parities(particles, lattice.spin_count)
    densities = [x - odd_part(x, odd) for x in densities]
    rows = np.hstack(list(np.arange(cell.size * len(ladder)).reshape(2, cell.size, -1)))
    grid = np.moveaxis(np.indices((_GRID, _GRID)), 0, -1) * 2 * np.pi / _GRID
    moments = np.zeros((_GRID, _GRID, rows.size, rows.size), complex)
    weights = np.zeros((rows.size, rows.size), complex)
    for site, terms in enumerate(model.frame_terms(state)):
        weights[np.ix_(rows[site], rows[site])] = _anticommutators(ladder, ladder, densities[site])
        for offsets, matrix in terms:
            sites = [cell.neighbour(site, at) for at in offsets]
            density = functools.reduce(np.kron, [densities[n] for n in sites])
            each = [_on_tensor(ladder, odd, n, len(sites)) for n in range(len(sites))]
            for i, j in np.ndindex(len(sites), len(sites)):
                block = _anticommutators(each[i] @ matrix - matrix @ each[i], each[j], density)
                phases = np.exp(1j * grid @ np.subtract(offsets[j], offsets[i]))
                moments[..., rows[sites[i], :, None], rows[sites[j]]] += np.multiply.outer(
                    phases, block
                )
    return moments, weights


def _on_tensor(ladder: np.ndarray, odd: np.ndarray, slot: int, count: int) -> np.ndarray:
    before = np.diag(functools.reduce(np.kron, [1.0 - 2 * odd] * slot + [np.ones(1)]))
    after = np.eye(len(odd) ** (count - slot - 1))
    return np.array([np.kron(np.kron(before, x), after) for x in ladder])


def _anticommutators(first: np.ndarray, second: np.ndarray, density: np.ndarray) -> np.ndarray:
    """⟨{a, b†}⟩ for each a of the first and b of the second."""
    return np.tensordot(first, (second @ density + density @ second).conj(), ((1, 2), (1, 2)))


def _is_gapless(
    moments: np.ndarray, weights: np.ndarray, state: IPEPS, filling: float | None
) -> bool:
    """Whether a band is nearer to the chemical potential than to itself at the next momentum."""
    size = len(weights) if filling is None else len(weights) // 2
    shares, basis = np.linalg.eigh(weights[:size, :size])
    basis, shares = basis[:, shares > _NO_WEIGHT], shares[shares > _NO_WEIGHT]
    basis = basis / np.sqrt(shares)
    levels, vectors = np.linalg.eigh(basis.conj().T @ moments[..., :size, :size] @ basis)
    if filling is not None:  # which sets the chemical potential
        order = np.argsort(levels, axis=None)
        held = np.cumsum([0, *(shares @ np.abs(vectors) ** 2).ravel()[order]]) / _GRID**2
        count = np.abs(held - filling * state.cell.size * state.lattice.spin_count).argmin()
        if not 0 < count < len(order):
            return False
        levels = levels - levels.ravel()[order[count - 1 : count + 1]].mean()
    steps = [np.abs(levels - np.roll(levels, n, axis)) for n in (1, -1) for axis in (0, 1)]
    return bool((np.abs(levels) < np.max(steps, axis=0) - 1e-9 * np.abs(levels).max()).any())


def _needed_bond(state: IPEPS, model: Model, densities: Sequence[np.ndarray], main: float) -> int:
    """One state more than Ĥ creates across a bond, from the likeliest states of its two ends."""
    others = [np.linalg.eigh(x)[1][:, ::-1] for x in densities]
    needed, d = 1, state.physical_dim
    for site, terms in enumerate(model.frame_terms(state)):
        for offsets, matrix in terms:
            if offsets in (((0, 0), (1, 0)), ((0, 0), (0, 1))):
                basis = np.kron(others[site], others[state.cell.neighbour(site, offsets[1])])
                created = (basis.conj().T @ matrix @ basis[:, 0]).reshape(d, d)[1:, 1:]
                sizes = scipy.linalg.svdvals(created)
                least = main * max(sizes[0], main * np.abs(matrix).max())
                needed = max(needed, 1 + int(np.count_nonzero(sizes > least)))
    return needed
