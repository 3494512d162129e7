"""peps-torch's iPESS files, in each of their forms, become the same kagome state."""

import json
from itertools import permutations

import numpy as np
import pytest

import tnexci as tn
from tnexci.cli import main
from tnexci.files import describe

RNG = np.random.default_rng(0)
#: Every bond has a size of its own, so that two legs cannot be mistaken for each other.
SHAPES = {"T_u": (4, 2, 3), "B_c": (2, 5, 4), "T_d": (5, 6, 7), "B_b": (2, 6, 2), "B_a": (2, 7, 3)}
UNEVEN = {name: RNG.normal(size=shape) for name, shape in SHAPES.items()}
UP, DOWN, C, B, A = RNG.normal(size=(5, 2, 2, 2))


def node(array):
    entries = [" ".join(map(str, [*at, array[at]])) for at in zip(*np.nonzero(array), strict=True)]
    return {"dtype": "float64", "dims": array.shape, "entries": entries}


def nodes(**arrays):
    return {name: node(array) for name, array in arrays.items()}


def site(T_u, T_d, B_c, B_b, B_a):
    tensor = np.einsum("inw,pji,jkl,qks,rle->pqrnesw", T_u, B_c, T_d, B_b, B_a)
    return tensor.reshape(-1, *tensor.shape[3:])


@pytest.fixture
def write(tmp_path):
    def write(tree):
        (tmp_path / "state").write_text(json.dumps(tree))
        return tmp_path / "state"

    return write


@pytest.mark.parametrize(
    ("tree", "factors"),
    [
        (
            {"ipess_tensors": nodes(**UNEVEN)},
            [UNEVEN[n] for n in ("T_u", "T_d", "B_c", "B_b", "B_a")],
        ),
        (
            {
                "ipess_tensors": {"(0, 0)": nodes(T_u=UP, T_d=DOWN, B_c=C, B_b=B, B_a=A)},
                "pattern": [["(0, 0)"]],
            },
            [UP, DOWN, C, B, A],
        ),
        ({"elem_tensors": nodes(T_u=UP, B_c=C)}, [UP, UP, C, C, C]),
        ({"elem_tensors": nodes(UP_T=UP, DOWN_T=DOWN, BOND_S=C)}, [UP, UP, C, C, C]),
        (
            {"elem_tensors": nodes(UP_T=UP, DOWN_T=DOWN, BOND_S=C), "SYM_UP_DOWN": False},
            [UP, DOWN, C, C, C],
        ),
        (
            {"elem_tensors": nodes(T_u=UP, B_c=C, B_b=B, B_a=A), "SYM_BOND_S": False},
            [UP, UP, C, B, A],
        ),
        (
            {"elem_tensors": nodes(UP_T=UP, DOWN_T=DOWN, BOND_S1=C, BOND_S2=B, BOND_S3=A)},
            [UP, DOWN, C, B, A],
        ),
    ],
)
def test_each_form(write, tree, factors):
    state = tn.load_state(write(tree))
    assert np.allclose(state.tensors[0], site(*factors))
    assert state.lattice.name == describe(write(tree))["lattice"] == "kagome"


@pytest.mark.parametrize("groups", [{"T_u": "A_2", "B_c": "B"}, ["A_2", "A_2", "B"]])
def test_a_basis_is_sorted_by_representation(write, groups):
    def basis(*terms):
        return [node(array) | {"meta": {"meta": {"pg": group}}} for group, array in terms]

    tree = {
        "pgs": groups,
        "basis_t": {"T_u": basis(("A_1", UP), ("A_2", DOWN)), "B_c": basis(("B", C), ("B", B))},
        "coeffs": nodes(T_u=np.array([2.0, 3.0]), B_c=np.array([0.0, 1.0])),
    }
    simplex = 2 * DOWN + 3j * UP
    assert np.allclose(tn.load_state(write(tree)).tensors[0], site(simplex, simplex, B, B, B))


def test_a_cell_of_several_triangles(write):
    first, second = (nodes(T_u=t, T_d=DOWN, B_c=C, B_b=B, B_a=A) for t in (UP, DOWN))
    tree = {
        "ipess_tensors": {"(1, 0)": second, "(0, 0)": first},
        "pattern": [["(0, 0)", "(1, 0)"], ["(1, 0)", "(0, 0)"]],
    }
    state = tn.load_state(write(tree))
    assert state.pattern == ((0, 1), (1, 0))
    assert np.allclose(state.tensors[1], site(DOWN, DOWN, C, B, A))


def blocks(signature, elements):
    listed = [{"charges": q, "dims": [1] * 3, "entries": [f"0 0 0 {x}"]} for q, x in elements]
    return {"format": "abelian", "nsym": 1, "signature": signature, "blocks": listed}


@pytest.mark.parametrize("dimer", [(0, 1), (0, 2), (1, 2)])
def test_abelian_singlets_on_the_outer_triangles_are_between_neighbours(write, dimer):
    # T_u binds two of its three spins, which lie in different tensors. The third is up.
    def charges(first, second):
        return [{dimer[0]: first, dimer[1]: second}.get(leg, 1) for leg in range(3)]

    outer = blocks([1] * 3, [(charges(1, -1), 1), (charges(-1, 1), -1)])
    spin = blocks([-1] * 3, [([1, 0, 1], 1), ([-1, 0, -1], 1)])
    parts = {"T_u": outer, "T_d": blocks([1] * 3, [([0, 0, 0], 1)])}
    state = tn.load_state(
        write({"ipess_tensors": parts | dict.fromkeys(["B_a", "B_b", "B_c"], spin)})
    )
    energy = tn.contract(state, 4).energy(tn.spin_model({1: 1.0}, lattice="kagome"))
    assert energy == pytest.approx(-0.25)


def test_simplex_singlets_of_three_colours_fill_every_triangle(write):
    # Each site is the antisymmetric pair of two colours, so no triangle is ever symmetric.
    epsilon = np.zeros((3, 3, 3))
    for order in permutations(range(3)):
        epsilon[order] = np.linalg.det(np.eye(3)[list(order)])
    state = tn.load_state(write({"elem_tensors": nodes(T_u=epsilon, B_c=epsilon)}))
    symmetric = sum(
        np.eye(27).reshape([3] * 6).transpose(*p, 3, 4, 5) for p in permutations(range(3))
    )
    assert state.physical_dim == 27
    assert np.allclose(np.tensordot(symmetric.reshape(27, 27), state.tensors[0], 1), 0)


def test_convert_takes_a_named_point_from_the_files_lattice(write, tmp_path):
    path, output = write({"elem_tensors": nodes(T_u=UP, B_c=C)}), tmp_path / "state.h5"
    main(["convert", str(path), str(output), "--rotation", "M"])
    state = tn.load_state(output)
    assert state.rotation.q == pytest.approx(tn.Lattice.named("kagome").points["M"])


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"ipess_tensors": nodes(T_u=UP, B_c=C)}, '"T_d" is missing'),
        ({"ipess_tensors": {"(0, a)": {}}}, "should be a new site"),
        ({"ipess_tensors": nodes(**UNEVEN | {"T_d": DOWN})}, "bonds do not match"),
        ({"ipess_tensors": nodes(**UNEVEN | {"B_c": np.ones((3, 5, 4))})}, "same physical"),
        ({"elem_tensors": nodes(T_u=UP[0], B_c=C)}, "3 leg"),
        ({"elem_tensors": nodes(T_u=UP, B_c=0 * C)}, "all zero"),
        ({"elem_tensors": nodes(T_u=UP * 1e300, B_c=C)}, "finite"),
        ({"elem_tensors": nodes(T_u=UP, B_c=np.ones((5, 2, 2)))}, "limit of 64"),
        ({"elem_tensors": nodes(T_u=UP, B_c=C), "SYM_BOND_S": "no"}, "true or false"),
        ({"elem_tensors": nodes(T_u=UP, B_c=C, BOND_S=C)}, "twice"),
        ({"elem_tensors": nodes(T_u=UP, T_d=DOWN, B_c=C), "SYM_UPDOWN": False}, "did you mean"),
    ],
)
def test_bad_input_gets_one_message(write, tree, message):
    with pytest.raises(tn.InputError, match=message):
        tn.load_state(write(tree))
