"""How fast a model moves its spins, from which the default width and window of a spectrum follow.

The widest spectrum of a term grows as S², and knows nothing of the number of neighbours. The energy
of an excitation is instead the rate at which the Hamiltonian turns one spin. Its root mean square
over all states, van Vleck's second moment, needs only traces and no ground state:

    ω² = tr |[Ĥ, S]|² / tr S²
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tnexci.models.factored import Factored, total
from tnexci.models.terms import Term
from tnexci.system.cell import Cell
from tnexci.system.lattice import Lattice, on_one, spin_vectors
from tnexci.system.orbitals import orbital_operator


def van_vleck(terms: Sequence[Iterable[Factored]], cell: Cell, lattice: Lattice, d: int) -> float:
    """ω for the fastest component of the fastest spin. `terms` are those at each site."""
    spins = spin_vectors(lattice, d)
    if lattice.particles is not None:  # whose density is one more component, or the only one
        density = orbital_operator("n", lattice.particles)
        density = density - density.trace() / len(density) * np.eye(len(density))
        each = enumerate(spins)
        spins = np.array([[*filter(np.any, x), on_one(lattice, density, j, d)] for j, x in each])
    count = spins.shape[1]
    squares = np.zeros((cell.size, len(spins), count, count))
    for site, part in _orthogonal_parts(terms, cell):
        for slot, (offset, factors) in enumerate(zip(part.offsets, part.factors, strict=True)):
            table = np.moveaxis(part.numbers, slot, 0).reshape(len(factors), -1)
            overlaps = table.conj() @ table.T  # all that the traces over the other tensors leave
            for j, spin in enumerate(spins):
                rates = np.array([(factors @ s - s @ factors) / np.linalg.norm(s) for s in spin])
                rates = rates.reshape(count, len(factors), -1)
                square = np.tensordot(rates.conj(), overlaps @ rates, ((1, 2), (1, 2)))
                squares[cell.neighbour(site, offset), j] += square.real
    return float(np.sqrt(np.linalg.eigvalsh(squares).max()))


def _orthogonal_parts(
    terms: Sequence[Iterable[Factored]], cell: Cell
) -> Iterator[tuple[int, Factored]]:
    """Ĥ split by the tensors on which it is traceless, each part with the site of its first one.

    So a field counts the same whether it is written on its own or shared among the bonds.
    """
    parts = defaultdict(list)
    for site, term in ((site, term) for site, each in enumerate(terms) for term in each):
        for acts in itertools.product((False, True), repeat=len(term.offsets)):
            numbers = term.numbers[tuple(slice(1, None) if there else 0 for there in acts)]
            if any(acts) and numbers.any():
                (x0, y0), *_ = tensors = list(itertools.compress(term.offsets, acts))
                offsets = tuple((x - x0, y - y0) for x, y in tensors)
                factors = tuple(stack[1:] for stack in itertools.compress(term.factors, acts))
                first = cell.neighbour(site, (x0, y0))
                parts[first, offsets].append(Factored(offsets, numbers, factors))
    return ((site, total(alike)) for (site, _), alike in parts.items())


def superexchange(terms: Sequence[Sequence[Term]], cell: Cell, lattice: Lattice) -> float:
    """For electrons, the energy of turning a spin: 4t²/U where ω is of the order of t.

    It is the spread of the lowest levels of two tensors with one electron on each of their sites,
    of which there are as many as spins alone would have.
    """
    count, spreads = 2 * lattice.spin_count, [0.0]
    numbers = orbital_operator("n", str(lattice.particles)).diagonal()
    half_filled = functools.reduce(np.add.outer, [numbers] * count).ravel() == count
    one = np.eye(len(numbers) ** lattice.spin_count)
    local = [dict(each).get(((0, 0),), 0 * one) for each in terms]
    for site, each in enumerate(terms):
        for offsets, matrix in (term for term in each if len(term.offsets) == 2):
            first, second = (local[cell.neighbour(site, at)] for at in offsets)
            whole = matrix + np.kron(first, one) + np.kron(one, second)
            levels = np.linalg.eigvalsh(whole[np.ix_(half_filled, half_filled)])
            spreads.append(np.ptp(levels[: 2**count]))
    return float(max(spreads))


def default_width(coupling: float, energy_scale: float) -> float:
    """Frustration keeps the modes below the energy scale, so many neighbours do not widen it."""
    return 0.1 * min(coupling, energy_scale)


def default_window(energy_scale: float) -> tuple[float, float]:
    return 0.0, 10 * energy_scale


def charge_window(coupling: float, energy_scale: float) -> tuple[float, float]:
    """Fermions add U or a chemical potential, which the energy scale does not see, either way."""
    top = default_window(energy_scale)[1] + 2 * coupling
    return -top, top
