"""From a laboratory momentum and operator to the momenta and tensors of the state's frame."""

import cmath
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.probes.probe import Probe, placed_terms
from tnexci.system.lattice import Lattice, odd_states, refuse_fermions, spin_vectors
from tnexci.system.orbitals import STATES, is_odd, names_on, orbital_operator, parities
from tnexci.system.spins import COMPONENTS, OPERATOR_NAMES
from tnexci.system.state import IPEPS
from tnexci.tensor.legs import pack

Operator = str | np.ndarray | Probe  # a name or a matrix on one tensor, or a probe on several


def operator_names(operators: Sequence[Operator]) -> list[str]:
    """A matrix, or a probe with no name, is named by its place in the list."""
    names = (op.name if isinstance(op, Probe) else op for op in operators)
    return [name if isinstance(name, str) else f"operator{n}" for n, name in enumerate(names)]


def known_operators(lattice: Lattice | None) -> Sequence[str]:
    """The names of the operators on one site."""
    return names_on(lattice.particles) if lattice and lattice.particles else OPERATOR_NAMES


def usual_operators(lattice: Lattice | None, method: str | None) -> tuple[str, ...]:
    """What is shown of a spectrum that holds every state. The RPA changes no number of fermions."""
    if not (particles := lattice and lattice.particles):
        return COMPONENTS
    known = names_on(particles)
    odd = [x for x in known if is_odd(orbital_operator(x, particles), parities(particles))]
    return *(odd if method != "rpa" else ()), *(COMPONENTS if "Sz" in known else ["n"])


def moves_charge(lattice: Lattice, operator: Operator) -> bool:
    """Whether it does more to fermions than turn their spins."""
    if lattice.particles is None or isinstance(operator, Probe):
        return False
    d = STATES[lattice.particles] ** lattice.spin_count
    matrix, spins = lattice.operator(operator, d).ravel(), spin_vectors(lattice, d)
    spins = spins.reshape(-1, d * d).T
    rest = matrix - spins @ np.linalg.lstsq(spins, matrix)[0]
    return bool(np.linalg.norm(rest) > 1e-12 * np.linalg.norm(matrix))


def changes_parity(state: IPEPS | None, operator: Operator) -> bool:
    """Whether it removes or adds a fermion."""
    if not state or (odd := odd_states(state.lattice)) is None or isinstance(operator, Probe):
        return False
    return is_odd(state.lattice.operator(operator, state.physical_dim), odd)


def removes(state: IPEPS | None, operator: Operator) -> bool:
    """Whether it does nothing but take one fermion away."""
    if not (state and changes_parity(state, operator)):
        return False
    return not state.lattice.operator(operator, state.physical_dim)[~_removing(state)].any()


def _removing(state: IPEPS) -> np.ndarray:
    """The elements of a matrix on one tensor that take one fermion away."""
    numbers = state.lattice.operator("n", state.physical_dim).diagonal()
    return np.asarray(numbers[:, None] + 1 == numbers)


def probes_among(operators: Sequence[Operator] | None) -> list[Probe]:
    return [op for op in operators or () if isinstance(op, Probe)]


def named(operator: Operator, operators: Sequence[Operator] | None) -> Operator:
    """The probe among the operators that has this name, or else what was given."""
    if not isinstance(operator, str):
        return operator
    for name, op in zip(operator_names(operators or ()), operators or (), strict=True):
        if isinstance(op, Probe) and name.casefold() == operator.strip().casefold():
            return op
    return operator


def check_operator(state: IPEPS, operator: Operator) -> None:
    """Refuse an operator that does not act on this state's spins."""
    if isinstance(operator, Probe):
        list(placed_terms(operator, state.lattice, state.physical_dim))
    else:
        state.lattice.operator(operator, state.physical_dim)


def check_on_fermions(state: IPEPS, operators: Sequence[Operator] | None, halves: int) -> None:
    """Refuse the operators that cannot be computed for them."""
    for name, operator in zip(operator_names(operators or ()), operators or (), strict=True):
        if isinstance(operator, Probe):
            refuse_fermions(state.lattice, "a probe")
        elif changes_parity(state, operator) and halves == 2:
            raise InputError(
                f"the RPA describes oscillations of spin and density, and {name} changes the "
                "number of fermions by one; use method='variational'"
            )


def removes_at_minus_k(state: IPEPS) -> bool:
    """Taking away a fermion of momentum k leaves −k. For a real problem that is the same as k."""
    return state.lattice.particles is not None and np.iscomplexobj(state.site_tensors[0])


def phased(state: IPEPS, is_real: bool) -> IPEPS:
    """A real state of fermions times i, if its problem is not real and so tells −k from k."""
    if is_real or state.lattice.particles is None or removes_at_minus_k(state):
        return state
    tensors = [1j * tensor for tensor in state.tensors]
    return IPEPS(tensors, state.pattern, None, state.lattice, state.charges)


def is_reversed(state: IPEPS | None, operator: Operator) -> bool:
    """Whether O_k creates states at −k."""
    return state is not None and removes_at_minus_k(state) and removes(state, operator)


def frame_momenta(state: IPEPS, k: Momentum, further: Sequence[Momentum] = ()) -> list[Momentum]:
    """Every frame momentum that an operator at the Cartesian k can reach, k's own first.

    Momenta that differ by a reciprocal vector of the cell hold the same states, and count once.
    The `further` ones, which probes reach, come last.
    """
    kx, ky = state.lattice.reduced(k)
    further = [*further, *[(-kx, -ky)] * removes_at_minus_k(state)]
    distinct: list[Momentum] = []
    for x, y in (*((kx + qx, ky + qy) for qx, qy in state.frame_offsets()), *further):
        momentum = math.remainder(x, math.tau), math.remainder(y, math.tau)
        if not any(state.cell.is_reciprocal(np.subtract(momentum, other)) for other in distinct):
            distinct.append(momentum)
    return distinct


def created(state: IPEPS, k: Momentum, operator: Operator) -> Iterator[tuple[Momentum, np.ndarray]]:
    """Each frame momentum of O_k|0⟩ with its B, made real if a phase can: that halves the work."""
    for momentum in frame_momenta(state, k):
        if (row := driven(state, k, operator, momentum)[0]).any():
            largest = row[np.argmax(np.abs(row))]
            row = row * (abs(largest) / largest)
            yield momentum, row.real if np.abs(row.imag).max() < 1e-15 * abs(largest) else row


def driven(state: IPEPS, k: Momentum, operator: Operator, momentum: Momentum) -> np.ndarray:
    """The part with this frame momentum of the B of O_k|0⟩, and of the conjugate B of O_k†|0⟩.

    These two rows are scaled so that B†·N·B is per spin.
    """
    if isinstance(operator, Probe):
        raise InputError(
            "the static structure factor and the single mode take an operator on one tensor, not "
            "a probe; `excitations` gives a probe's poles and weights"
        )
    k = (-k[0], -k[1]) if is_reversed(state, operator) else k
    reduced, matrices = state.lattice.reduced(k), []
    for at in state.cell.positions:
        whole = state.lattice.operator(operator, state.physical_dim, k, at)
        matrices.append(np.zeros(whole.shape, complex))
        for q, harmonic in state.harmonics(whole):
            excess = np.add(reduced, q) - momentum
            if state.cell.is_reciprocal(excess):
                matrices[-1] += cmath.exp(1j * np.dot(excess, at)) * harmonic
    spins = state.cell.size * state.lattice.spin_count
    return on_both_layers(matrices, state.site_tensors) / math.sqrt(spins)


def on_both_layers(matrices: Sequence[np.ndarray], tensors: Sequence[np.ndarray]) -> np.ndarray:
    """Each site's matrix O on its tensor, as the two rows O·A and Oᵀ·Ā."""
    pairs = [
        np.array([np.tensordot(o, a, axes=1), np.tensordot(o.T, a.conj(), axes=1)])
        for o, a in zip(matrices, tensors, strict=True)
    ]
    return np.asarray(pack(pairs))
