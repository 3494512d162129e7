"""The moments that would survive the long spin waves, which a small D leaves out.

The spins turn rigidly, as in spin-wave theory, but against the state's own correlations. This is
the RPA among the rotations alone: K = ⟨[[Sᵃ, H], Sᵇ]⟩ and Σ = ⟨[Sᵃ, Sᵇ]⟩, which need no solve.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np
import scipy

from tnexci.bonds.measure import measured
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Offset
from tnexci.ctm.observables.products import Product, model_products
from tnexci.models.model import Model
from tnexci.system.state import spin_components

_SIDE = 32  # of the grid of momenta, whose midpoints miss the usual Goldstone modes
_SOFTEST = 1e-4  # the least stiffness, over the largest coupling, in case one is hit all the same
_UNSTABLE = 0.1  # a negative stiffness, over the largest, that no slightly wrong pitch explains


def surviving_moment(env: FixedPoint, model: Model) -> float:
    """S − n for n magnons per spin, with each spin counted by its moment in the state.

    It is NaN if some rotation lowers the energy steeply, since the state then has no spin waves.
    """
    state, bonds = env.state, measured(env)
    line = 2 * np.pi * (np.arange(_SIDE) + 0.5) / _SIDE
    half_zone = np.array(list(itertools.product(line, line[: _SIDE // 2])))
    values, vectors = np.linalg.eigh(_stiffness(env, model, half_zone))
    if values.min() < -_UNSTABLE * values.max():
        return np.nan
    moments = np.concatenate([bonds.moments(site) for site in range(state.cell.size)])
    sigma = scipy.linalg.block_diag(*(1j * np.cross(m, np.eye(3)) for m in moments))
    motion = _zero_point(values, vectors, sigma).reshape([len(moments), 3] * 2)

    # The motion across a moment m is m·(1 + 2n).
    sizes = np.linalg.norm(moments, axis=1)
    units = moments / (sizes[:, None] + 1e-300)
    across = np.einsum("jaja->", motion) - np.einsum("ja,jajb,jb->", units, motion, units)
    lengths = np.tile(bonds.spins, state.cell.size)
    return float((sizes @ lengths - (across - sizes.sum()) / 2) / sizes.sum())


def _zero_point(values: np.ndarray, vectors: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The covariance ½ √K·|K^−½·Σ·K^−½|·√K, averaged over a stack of diagonalised K."""
    roots = np.sqrt(np.maximum(np.abs(values), _SOFTEST))[:, None]
    periods, turn = np.linalg.eigh(
        (vectors / roots).conj().swapaxes(1, 2) @ sigma @ (vectors / roots)
    )
    modes = (vectors * roots) @ turn * np.sqrt(np.abs(periods) / 2)[:, None]
    return np.asarray(np.tensordot(modes, modes.conj(), ([0, 2], [0, 2])).real / len(values))


def _stiffness(env: FixedPoint, model: Model, momenta: np.ndarray) -> np.ndarray:
    """K at each frame momentum, between the spin components of the cell."""
    cell, count = env.state.cell, 3 * env.state.lattice.spin_count
    total = np.zeros((len(momenta), cell.size, count, cell.size, count), complex)
    for origin, products in enumerate(model_products(env.state, model)):
        terms = defaultdict[tuple[Offset, ...], list[Product]](list)
        for coefficient, factors in products:
            terms[tuple(sorted(factors))].append((coefficient / model.scale, factors))
        terms.pop((), None)
        for offsets, term in terms.items():
            curvature = _curvature(env, origin, offsets, term)
            for (s, here), (t, there) in itertools.product(enumerate(offsets), repeat=2):
                phases = np.exp(1j * momenta @ np.subtract(there, here))
                i, j = (cell.neighbour(origin, r) for r in (here, there))
                total[:, i, :, j] += np.multiply.outer(phases, curvature[s, :, t])
    return total.reshape(len(momenta), *[cell.size * count] * 2)


def _curvature(
    env: FixedPoint, origin: int, offsets: tuple[Offset, ...], term: list[Product]
) -> np.ndarray:
    """A term's second derivatives by its spins' angles, as [tensor, component] twice."""
    spins = spin_components(env.state)
    bases = {r: _closure(np.array([factors[r] for _, factors in term]), spins) for r in offsets}
    h = sum(
        coefficient
        * functools.reduce(
            np.multiply.outer, [np.tensordot(bases[r].conj(), factors[r]) for r in offsets]
        )
        for coefficient, factors in term
    )
    actions = [np.einsum("npq,ampq->anm", x.conj(), _commutators(spins, x)) for x in bases.values()]

    def turned(table: np.ndarray, actions: list[np.ndarray]) -> np.ndarray:
        each = [
            np.moveaxis(np.tensordot(x, table, (2, s)), 1, s + 1) for s, x in enumerate(actions)
        ]
        return np.concatenate(each).reshape(-1, table.size)

    means = turned(env.correlations(origin, bases), [x.swapaxes(1, 2) for x in actions])
    k = -(means @ turned(np.asarray(h), actions).T).real
    return np.asarray((k + k.T).reshape([len(offsets), len(spins)] * 2) / 2)


def _commutators(spins: np.ndarray, operators: np.ndarray) -> np.ndarray:
    return np.asarray(spins[:, None] @ operators - operators @ spins[:, None])


def _closure(operators: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """An orthonormal basis for these operators and what two rotations make of them."""
    d, real = spins.shape[-1], spins.real + spins.imag  # each is one or the other
    for _ in range(2):
        rows = np.concatenate([operators, *_commutators(real, operators)]).reshape(-1, d * d)
        operators = scipy.linalg.orth(rows.T, rcond=1e-8).T.reshape(-1, d, d)
    return operators
