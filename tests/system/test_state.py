import itertools
import pickle

import numpy as np
import pytest
from numpy import pi
from scipy.linalg import expm

from tnexci.errors import InputError
from tnexci.system.frame import Spiral
from tnexci.system.spins import spin_matrices
from tnexci.system.state import IPEPS

WINDOW = list(itertools.product(range(-3, 4), repeat=2))
A = np.random.default_rng(0).normal(size=(2, 2, 3, 2, 3))


def random_tensor(d, seed=0):
    return np.random.default_rng(seed).normal(size=(d, 2, 2, 2, 2))


def turn(state, at):
    """The frame's unitary, from its definition."""
    count = state.lattice.spin_count
    dim = round(state.physical_dim ** (1 / count))
    generator = spin_matrices((dim - 1) / 2)["xyz".index(state.rotation.axis)]
    angle = np.dot(at, state.lattice.vectors) @ state.rotation.q
    one = expm(-1j * angle * generator)
    return one if count == 1 else np.kron(one, one)


@pytest.mark.parametrize("factor", [1e200, 1e-200, 1e307j, 1e-300 + 1e-300j])
def test_site_tensors_have_unit_norm_at_any_scale(factor):
    state = IPEPS([A * factor, A], [[0, 0, 1]])
    unit = A / np.linalg.norm(A)
    assert np.allclose(state.site_tensors, [unit * (factor / abs(factor))] * 2 + [unit])
    assert len({tensor.dtype for tensor in state.site_tensors}) == 1
    assert np.array_equal(state.tensors[0], A * factor)


def test_every_spelling_of_one_tensor_reads_the_same():
    for given in (A.tolist(), [A], [A.tolist()], A[None], A + 0j, np.asfortranarray(A)):
        (tensor,) = IPEPS(given).tensors
        assert tensor.dtype == float
        assert np.array_equal(tensor, A)


def test_state_is_immutable_even_after_pickling():
    given = A.copy()
    state = IPEPS(given, rotation="Néel")
    given[:] = 0
    for copy in (state, pickle.loads(pickle.dumps(state))):
        assert np.array_equal(copy.tensors[0], A)
        assert copy.rotation == Spiral((pi, pi), "y")
        assert not any(t.flags.writeable for t in copy.tensors + copy.site_tensors)
        with pytest.raises(AttributeError):
            copy.rotation = None


@pytest.mark.parametrize(
    ("d", "pattern", "rotation", "lattice", "sites"),
    [
        (2, [[0]], "neel", None, 2),
        (2, [[0, 1], [1, 0]], "neel", None, 2),
        (2, [[0, 1]], "neel", None, 4),
        (3, [[0, 0, 1]], Spiral((2 * pi / 3, 0), "x"), None, 3),
        (2, [[0, 0, 1]], Spiral((pi / 2, -pi), "z"), None, 12),
        (2, [[0]], Spiral((2 * pi, 0)), None, 1),
        (2, [[0]], Spiral((4 * pi / 3, 0)), "triangular", 3),
        (4, [[0]], "neel", "shastry-sutherland", 2),
    ],
)
def test_unfolding_turns_each_tensor_by_its_own_angle(d, pattern, rotation, lattice, sites):
    tensors = [random_tensor(d, seed) for seed in range(np.max(pattern) + 1)]
    state = IPEPS(tensors, pattern, rotation, lattice)
    unfolded = state.unfolded()
    assert unfolded.rotation is None
    assert unfolded.cell.size == sites
    assert np.iscomplexobj(unfolded.site_tensors[0]) == (state.rotation.axis != "y")
    for at in WINDOW:
        expected = np.tensordot(turn(state, at), state.site_tensors[state.cell.site(*at)], 1)
        overlap = np.vdot(expected, unfolded.site_tensors[unfolded.cell.site(*at)])
        assert abs(overlap) == pytest.approx(1)


@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("q", [(pi, pi), (2 * pi / 3, 0), (0.3, -1.1), (0, 0)])
@pytest.mark.parametrize(("d", "lattice"), [(2, None), (5, "triangular"), (4, "honeycomb")])
def test_harmonics_add_up_to_the_rotated_operator(d, lattice, q, axis):
    state = IPEPS(random_tensor(d), rotation=Spiral(q, axis), lattice=lattice)
    op = np.random.default_rng(1).normal(size=(d, d, 2)) @ [1, 1j]
    harmonics = state.harmonics(op)
    assert [q for q, _ in harmonics] == state.frame_offsets()
    for at in [(0, 0), (1, 0), (-2, 5)]:
        expected = turn(state, at).conj().T @ op @ turn(state, at)
        assert np.allclose(state.to_frame(op, at), expected)
        assert np.allclose(sum(np.exp(1j * np.dot(q, at)) * m for q, m in harmonics), expected)


def test_neel_frame_shifts_only_the_components_across_its_axis():
    state = IPEPS(A, rotation="neel")
    assert state.frame_offsets() == [(0, 0), (pi, pi)]
    for name, q in {"Sx": (pi, pi), "Sy": (0, 0), "Sz": (pi, pi)}.items():
        ((offset, matrix),) = state.harmonics(name)
        assert offset == q
        assert np.iscomplexobj(matrix) == (name == "Sy")


def test_cell_is_no_smaller_than_that_of_the_lattice():
    assert IPEPS(random_tensor(4), lattice="shastry-sutherland").cell.size == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: IPEPS(A * np.nan), "NaN"),
        (lambda: IPEPS([A, 0 * A], [[0, 1]]), "tensor 1 is all zero"),
        (lambda: IPEPS(A[0]), "five legs"),
        (lambda: IPEPS([]), "at least one"),
        (lambda: IPEPS("state.json"), "numeric"),
        (lambda: IPEPS([[1, 2], [3]]), "not an array"),
        (lambda: IPEPS(A.transpose(0, 1, 2, 4, 3)), "east leg .* dimension 3"),
        (lambda: IPEPS([A, A]), "need a pattern"),
        (lambda: IPEPS([A, A], [[0, 2]]), "refers to tensor 2"),
        (lambda: IPEPS([A, A], [[0]]), "never uses tensor 1"),
        (lambda: IPEPS([random_tensor(2), random_tensor(3)], [[0, 1]]), "physical dimension"),
        (lambda: IPEPS(np.broadcast_to(1.0, (2, 999, 999, 999, 999))), "limit of 16"),
        (lambda: IPEPS(A, lattice="honeycomb"), "2 equal spins"),
        (lambda: IPEPS(A, rotation="nell"), "mean 'neel'"),
        (lambda: IPEPS(A, rotation=(pi, pi)), "Spiral"),
        (lambda: IPEPS(A, rotation="neel", lattice="triangular"), "right angles"),
        (lambda: Spiral((1, 1), "w"), "axis"),
        (lambda: IPEPS(A, rotation=Spiral((1, 0))).unfolded(), "incommensurate"),
        (lambda: IPEPS(A, rotation=Spiral((pi / 7, 2 * pi / 9))).unfolded(), "unfolded.*limit"),
    ],
)
def test_bad_states_are_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
