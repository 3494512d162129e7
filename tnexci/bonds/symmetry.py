"""Symmetries of a model that a state breaks, although no ground state should."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from tnexci.bonds.measure import Bonds
from tnexci.ctm.graph import Offset
from tnexci.models.conservation import conserved_axes
from tnexci.models.model import Model
from tnexci.system.lattice import total_spin
from tnexci.system.spins import COMPONENTS, spin_operator
from tnexci.system.state import IPEPS

ORDERLESS = 0.1  # how fast a turn may change a site's leading state, for there to be no order
FAINT = ORDERLESS / 4  # the moment of a spin ½ at that rate
_UNCORRELATED = 1e-3
_PATCH = 2  # a local symmetry is looked for within this many steps of a spin

# The generators of rotations, on vectors.
_TURNS = np.cross(np.eye(3)[:, None], np.eye(3))


def _to_laboratory(state: IPEPS, at: Offset) -> np.ndarray:
    """The 3 × 3 matrix that takes a vector there from the frame of the tensors."""
    stored = total_spin(state.lattice, state.physical_dim)
    turned = np.array([state.to_frame(name, at) for name in COMPONENTS])
    return np.asarray(
        np.einsum("apq,bqp->ab", turned, stored).real / np.vdot(stored[2], stored[2]).real
    )


def magnetisation(bonds: Bonds) -> float:
    """The length of ⟨S⟩ averaged over a patch, in which the common cells and spirals close."""
    state = bonds.state
    moments = [bonds.moments(site).mean(axis=0) for site in range(state.cell.size)]
    turned = [
        _to_laboratory(state, at) @ moments[state.cell.site(*at)] for at in np.ndindex(12, 12)
    ]
    return float(np.linalg.norm(np.mean(turned, axis=0)))


def anisotropy(bonds: Bonds, model: Model) -> float:
    """How far the spin correlations on the bonds are from a symmetry that has no order parameter.

    This is the largest ‖∂C/∂θ‖ / ‖C‖, over the rotations that leave alone both the model and the
    leading state of every site. It is √2 if only one spin component is correlated.
    """
    state, count, changes, sizes = bonds.state, bonds.state.lattice.spin_count, [], []
    for bond in bonds.each:
        near, far = (_to_laboratory(state, at) for at in bond.places)
        blocks = near @ bond.correlations.reshape(count, 3, count, 3).swapaxes(1, 2) @ far.T
        changes.append([(turn @ blocks - blocks @ turn).ravel() for turn in _TURNS])
        sizes.append(np.linalg.norm(blocks))
    if (size := np.linalg.norm(sizes)) < _UNCORRELATED:
        return 0.0
    axes = unbroken_axes(bonds, model)
    return float(np.linalg.norm(axes @ np.hstack(changes), 2) / size) if len(axes) else 0.0


def has_goldstone_modes(bonds: Bonds, model: Model) -> bool:
    """Whether the order of the state breaks a continuous symmetry under rotations of the spins."""
    return bool((order_parameters(bonds, model)[0] >= ORDERLESS).any())


def unbroken_axes(bonds: Bonds, model: Model) -> np.ndarray:
    """The axes about which a turn leaves alone the model and every site's leading state."""
    sizes, axes = order_parameters(bonds, model)
    return np.asarray(axes[sizes < ORDERLESS])


def order_parameters(bonds: Bonds, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """How fast turns that keep the model change the sites' leading states, and about which axes.

    A small moment m of a spin ½ gives 4m. The axes are rows, in the laboratory frame.
    """
    if not bonds.each:
        return np.zeros(0), np.zeros((0, 3))
    axes, order = conserved_axes(model), []
    for bond in bonds.each:
        for (site, _), at in zip(bond.ends, bond.places, strict=True):
            # Squaring sets the order, whether of dipoles or of quadrupoles, above the fluctuations.
            leading = bonds.densities[site] @ bonds.densities[site]
            spins = np.array([bonds.state.to_frame(name, at) for name in COMPONENTS])
            order.append(
                (spins @ leading - leading @ spins).reshape(3, -1) / np.linalg.norm(leading)
            )
    rates = axes @ np.hstack(order)
    values, vectors = np.linalg.eigh((rates @ rates.conj().T).real / len(order))
    return np.sqrt(np.abs(values)), vectors.T @ axes


def forbidden_moment(bonds: Bonds, model: Model) -> float:
    """The largest part of a moment that a local symmetry reverses, as Kitaev's fluxes do.

    A symmetry that acts on a few spins alone cannot break spontaneously. Those looked for are
    products of half turns about x, y and z. They commute or anticommute with each part of a term,
    so finding them is linear algebra modulo 2, on integers with two bits for each spin.
    """
    state, count, worst = bonds.state, bonds.state.lattice.spin_count, 0.0
    dims = state.lattice.spin_dims(state.physical_dim)
    parts = [
        [(t.offsets, _signatures(t.matrix, dims * len(t.offsets))) for t in terms]
        for terms in model.terms
    ]
    patch = list(itertools.product(range(-_PATCH, _PATCH + 1), repeat=2))
    shifts = {at: 2 * count * n for n, at in enumerate(patch)}
    for site, (x0, y0) in enumerate(state.cell.positions):
        span: list[int] = []
        for x, y in itertools.product(range(-_PATCH - 2, _PATCH + 1), repeat=2):
            for offsets, signatures in parts[model.cell.site(x0 + x, y0 + y)]:
                places = [(x + dx, y + dy) for dx, dy in offsets]
                inside = [(n, shifts[at]) for n, at in enumerate(places) if at in shifts]
                for signature in signatures:
                    row = sum((signature >> 2 * count * n) % 4**count << to for n, to in inside)
                    span += filter(None, [_reduced(row, span)])
        moments = bonds.moments(site) @ _to_laboratory(state, (x0, y0)).T
        for j, moment in enumerate(moments):
            # A half turn about x sets the low bit of what it reverses, and one about z the high.
            odd = [bool(_reduced(bits << shifts[0, 0] + 2 * j, span)) for bits in (2, 3, 1)]
            worst = max(worst, float(np.linalg.norm(moment[odd])))
    return worst


def _reduced(row: int, span: list[int]) -> int:
    for known in span:
        row = min(row, row ^ known)
    return row


def _signatures(matrix: np.ndarray, dims: tuple[int, ...]) -> list[int]:
    """For each part of a term, the half turns of each spin that reverse it."""
    order = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
    table, labels = matrix.reshape(dims * 2).transpose(order).reshape(np.square(dims)), []
    for dim in dims:
        about_x, about_z = _reversals(dim)
        bits, basis = np.linalg.eigh(about_x + 2 * about_z)
        table = np.tensordot(table, basis.conj(), (0, 0))
        labels.append(np.round(bits).astype(int))
    present = np.nonzero(np.abs(table) > 1e-10 * np.abs(table).max())
    rows = sum(labels[n][index] << 2 * n for n, index in enumerate(present))
    return list(map(int, np.unique(rows)))


def _reversals(dim: int) -> Iterator[np.ndarray]:
    """The projectors on the operators of one spin that a half turn about x or z reverses."""
    for name in ("Sx", "Sz"):
        half_turn = scipy.linalg.expm(1j * np.pi * spin_operator(name, dim))
        yield (np.eye(dim * dim) - np.kron(half_turn, half_turn.conj())) / 2
