"""Each bond of a contracted state, cut open: its weights, and the spins at its two ends."""

from typing import NamedTuple

import numpy as np

from tnexci.ctm.contractions import open_column, side, turn
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Key, Layout, Offset, Values, toward
from tnexci.engine import Array
from tnexci.system.state import IPEPS, spin_components
from tnexci.tensor.arrays import einsum, is_complex, pairing
from tnexci.tensor.host import site_operator
from tnexci.tensor.legs import legs, translated

End = tuple[int, int]  # a site, and the direction of its leg

_IN_USE = 1e-3


class OpenBond(NamedTuple):
    """A bond to the east or the south.

    Seen from the bond, the state is the matrix Xᵀ·Y = U·weights·V†, where X and Y are the `roots`
    of what lies behind each end. Loops of the network that leave the spins alone drop out: this is
    the weighted trace gauge.
    """

    ends: tuple[End, End]
    places: tuple[Offset, Offset]  # of those two sites
    roots: tuple[np.ndarray, np.ndarray]
    weights: np.ndarray  # descending from 1
    states: tuple[np.ndarray, np.ndarray]  # for each end and weight, a column on that end's leg
    correlations: np.ndarray  # connected, between the `spin_components` of the two ends

    @property
    def entanglement(self) -> float:
        return float(np.linalg.norm(self.weights[1:]))


class Bonds(NamedTuple):
    state: IPEPS
    each: list[OpenBond]
    densities: list[np.ndarray]  # of each site

    @property
    def spins(self) -> np.ndarray:
        """The S of each spin in a tensor."""
        return np.abs(spin_components(self.state)[2::3]).max(axis=(1, 2))

    @property
    def moment(self) -> float:
        """The length of ⟨S⟩, averaged over the spins of the cell."""
        moments = [self.moments(site) for site in range(self.state.cell.size)]
        return float(np.linalg.norm(moments, axis=2).mean())

    @property
    def last_weight(self) -> float:
        """Of the weakest state in use on the most entangled bond, which bounds what D cuts off."""
        if not self.each:
            return 0.0
        weights = max(self.each, key=lambda bond: bond.entanglement).weights[1:]
        return float(min(weights[weights > _IN_USE], default=0.0))

    def leading(self, site: int, least: float = 0.8) -> np.ndarray | None:
        """The likeliest state of a site's spins, if it has at least this weight."""
        weights, states = np.linalg.eigh(self.densities[site])
        return states[:, -1] if weights[-1] > least else None

    def moments(self, site: int) -> np.ndarray:
        """In the frame of the tensors, as [spin, component]."""
        values = np.einsum("opq,qp->o", spin_components(self.state), self.densities[site])
        return np.asarray(values.real.reshape(-1, 3))


class _Measured(list[Bonds]):
    """Cache of a fixed point's measured bonds."""


def measured(env: FixedPoint) -> Bonds:
    """Every bond of the state, measured once and for less than the cost of one CTM step.

    Fermions have none that can be measured, so nothing that is judged by bonds applies to them.
    """
    if env.state.lattice.particles is not None:
        return Bonds(env.state, [], [])
    if not (known := env.cache(_Measured)):
        cell, values = env.state.cell, env.tensors(Layout(env.state.cell))
        with env.engine.scope():
            opened = [_opened(env, values, site, i) for site in range(cell.size) for i in (1, 2)]
        bonds, at_ends = zip(*opened, strict=True)
        densities = np.add(at_ends[::2], at_ends[1::2]) / 2
        known.append(Bonds(env.state, list(bonds), list(densities)))
    return known[0]


def _opened(env: FixedPoint, values: Values, site: int, i: int) -> tuple[OpenBond, np.ndarray]:
    """The bond, and the density matrix at its near end."""
    engine, state = env.engine, env.state
    ends = (site, i), (state.cell.neighbour(site, toward(i)), (i + 2) % 4)
    near, far = (_half(values, *end) for end in ends)
    far, spins = translated(far, toward(i)), spin_components(state)
    phases = np.array([1, *[1, 1j, 1] * (len(spins) // 3)])  # which keep a real state real
    real = (phases[:, None, None] * np.array([np.eye(state.physical_dim), *spins])).real

    def closed(half: Array) -> list[Array]:
        matrices = real + 0j if is_complex(half) else real
        operators = (site_operator(engine, x, legs(half)[1]) for x in matrices)
        return [einsum("Pp,PpfeEd->feEd", operator, half) for operator in operators]

    left, right = closed(near), [einsum("deEf->feEd", x) for x in closed(far)]
    means = [[engine.to_numpy(pairing(x, y)).item() for y in right] for x in left]
    table = means / np.outer(phases, phases)
    table = (table / table[0, 0]).real
    density = engine.to_numpy(einsum("PpfeEd,feEd->pP", near, right[0]))
    density = density / np.trace(density)
    opened = engine.to_numpy(einsum("feEd,fgGd->eEgG", left[0], right[0]))
    matrix = opened.reshape(len(opened) ** 2, -1)
    matrix = matrix / np.trace(matrix)
    x, y = _leading_root(matrix), _leading_root(matrix.T)
    u, s, vh = np.linalg.svd(x.T @ y)
    correlations = table[1:, 1:] - np.outer(table[1:, 0], table[0, 1:])
    here, step = state.cell.positions[site], toward(i)
    places = here, (here[0] + step[0], here[1] + step[1])
    bond = OpenBond(ends, places, (x, y), s / s[0], (y @ vh.conj().T, x @ u.conj()), correlations)
    return bond, (density + density.conj().T) / 2


def _half(values: Values, site: int, direction: int) -> Array:
    """A site and all that lies behind it, with the leg in `direction` and its spins left open."""
    c, t = ([values[Key(kind, (direction + i - 1) % 4, site)] for i in range(4)] for kind in "CT")
    ket, bra = (turn(values[Key(kind, 0, site)], direction - 1) for kind in ("ket", "bra"))
    return open_column(side(c[3], t[3], c[0]), t[0], t[2], ket, bra)


def _leading_root(matrix: np.ndarray) -> np.ndarray:
    """The square root of the leading eigenvector, which is a positive matrix from ket to bra."""
    size = round(len(matrix) ** 0.5)
    values, vectors = np.linalg.eig(matrix)
    # Equal eigenvalues are separate branches of the state, and each must keep its share.
    vectors = vectors[:, values.real > (1 - 1e-6) * values.real.max()]
    leading = (vectors @ np.linalg.lstsq(vectors, np.eye(size).ravel())[0]).reshape(size, size)
    leading = leading if np.iscomplexobj(matrix) else leading.real
    return root((leading + leading.conj().T) / (2 * np.trace(leading).real))


def root(matrix: np.ndarray) -> np.ndarray:
    """The square root of a matrix that is positive but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.conj().T)
