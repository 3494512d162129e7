"""The symmetries that a state, its environment and a model share, found by testing them."""

from typing import NamedTuple

import numpy as np

from tnexci.ctm import step
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Layout, evaluate
from tnexci.derivatives.shift import Momentum
from tnexci.models.conservation import POINT_GROUP, conserved, conserved_signs, is_own_image
from tnexci.models.fingerprint import of_model
from tnexci.models.model import Model
from tnexci.spectra.symmetry.operations import leg_order
from tnexci.system.grading import Grading, balance_table, fermion_charges
from tnexci.system.lattice import sz_levels
from tnexci.system.state import IPEPS
from tnexci.tensor.host import site_slopes

_EXACT = 1e-13  # tensors and terms must be symmetric to rounding
_CONVERGED = 1e-7  # the environment only as far as it has converged
_APART = 1000  # more than any charge changes by


class Move(NamedTuple):
    """A rotation or mirror about a site: it takes k to matrix·k, and a row B to B[order]."""

    matrix: np.ndarray
    order: np.ndarray

    def of(self, k: Momentum) -> Momentum:
        x, y = self.matrix @ k
        return float(x), float(y)

    @property
    def is_inversion(self) -> bool:
        return bool(np.trace(self.matrix) == -2)

    @property
    def is_involution(self) -> bool:
        return np.array_equal(self.matrix, self.matrix.T)


class Charges(NamedTuple):
    """By how much each element of B changes the conserved Σ signs^r·Sz(r), at r = 0."""

    change: np.ndarray
    signs: tuple[int, int]  # per step east and south; (−1, −1) in the Néel frame

    @property
    def labels(self) -> np.ndarray:
        """What H and N conserve. Where the sign alternates, +q and −q belong together."""
        return self.change if self.signs == (1, 1) else np.abs(self.change)

    def opposite(self, label: float) -> float:
        """The label of the elements that undo those of this one."""
        return -label if self.signs == (1, 1) else label


class Symmetries(NamedTuple):
    moves: tuple[Move, ...] = ()
    charges: Charges | None = None


class _Detected(dict[str, Symmetries]):
    """By the fingerprint of the model."""


def detect(env: FixedPoint, model: Model) -> Symmetries:
    """The point group, for one-site states, and a U(1) that is diagonal in the stored bases."""
    known, name = env.cache(_Detected), of_model(model, decimals=None)
    if name not in known:
        known[name] = _detect(env, model)
    return known[name]


def _detect(env: FixedPoint, model: Model) -> Symmetries:
    state, terms = env.state, model.factored(env.state)
    if state.lattice.particles is not None:  # mirrors and turns would need signs
        return Symmetries((), Charges(_fermion_changes(state, model), (1, 1)))
    # A cat state has symmetric tensors, but its environment may have picked one branch.
    holes = bra_environments(env)
    moves = []
    for matrix in map(np.array, POINT_GROUP if state.cell.size == 1 else ()):
        move = _move(state.site_tensors[0], matrix)
        if (
            move is not None
            and np.linalg.norm(holes[move.order] - holes) < _CONVERGED * np.linalg.norm(holes)
            and is_own_image(terms[0], matrix, _EXACT * model.scale)
        ):
            moves.append(move)
    for signs in conserved_signs(state, model, _EXACT):
        change = _charge_changes(state, signs)
        if change is not None and (
            np.linalg.norm(holes[change != 0]) < _CONVERGED * np.linalg.norm(holes)
        ):
            return Symmetries(tuple(moves), Charges(change, signs))
    return Symmetries(tuple(moves))


def _fermion_changes(state: IPEPS, model: Model) -> np.ndarray:
    """One number for all that the state and the model conserve. A change of parity adds a half."""
    grading, terms = state.charges, model.factored(state)
    assert grading is not None
    weights = np.append(0.5, _APART ** np.arange(len(grading.group.moduli) - 1))
    for n, charges in list(enumerate(np.transpose(grading.physical)))[1:]:
        weights[n] *= len(conserved(terms, np.diag(charges)[None], _EXACT * model.scale))
    return np.asarray(_changes_of(grading, state) @ weights)


def changes_number(state: IPEPS) -> np.ndarray:
    """Which elements of B add or remove fermions, as far as the charges of the state tell."""
    grading = state.charges
    assert grading is not None
    numbers = fermion_charges(state.lattice, state.physical_dim)["n"]
    counts = [n == 0 or (x == numbers).all() for n, x in enumerate(np.transpose(grading.physical))]
    return np.asarray(_changes_of(grading, state)[:, counts].any(axis=1))


def _changes_of(grading: Grading, state: IPEPS) -> np.ndarray:
    """For each element of B, of the parity and of every other charge."""
    sites = enumerate(grading.site_totals(state.site_tensors, state.cell, state.lattice))
    changes = np.vstack([(grading.totals(state.cell, n) - x).reshape(-1, len(x)) for n, x in sites])
    changes[:, 0] %= 2
    return changes


def bra_environments(env: FixedPoint) -> np.ndarray:
    """The network with each site's bra left out in turn, as one row."""
    layout, engine = Layout(env.state.cell), env.engine
    nodes = step.bra_environment_nodes(layout)
    with engine.scope():
        values = evaluate(engine, nodes, env.tensors(layout))
        holes = [site_slopes(engine, n, values[x.outputs[0]], True) for n, x in enumerate(nodes)]
    return np.concatenate(holes, axis=None)


def _move(tensor: np.ndarray, matrix: np.ndarray) -> Move | None:
    axes = leg_order(matrix)
    moved = tensor.transpose(axes)
    if moved.shape != tensor.shape or np.linalg.norm(moved - tensor) > _EXACT:
        return None
    return Move(matrix, np.arange(tensor.size).reshape(tensor.shape).transpose(axes).ravel())


def _charge_changes(state: IPEPS, signs: tuple[int, int]) -> np.ndarray | None:
    """Give each virtual state a charge so that each tensor's elements all have the same total."""
    tensors, m = state.site_tensors, sz_levels(state.lattice, state.physical_dim)
    table = balance_table([x.shape for x in tensors], state.cell, signs)
    sz = np.concatenate([np.repeat(m, x[0].size) for x in tensors])
    present = np.abs(np.concatenate([tensor.ravel() for tensor in tensors])) > _EXACT
    unknowns = np.linalg.lstsq(table[present], -sz[present], rcond=1e-10)[0]
    change: np.ndarray = np.round(table @ unknowns + sz, 6) + 0.0
    return None if change[present].any() else change
