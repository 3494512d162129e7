"""peps-torch's JSON means to us what it means to peps-torch."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

from tests.support.published import J1J2, state_file
from tnexci.errors import InputError
from tnexci.files import describe, load_state, save_peps_torch
from tnexci.system.frame import Spiral
from tnexci.system.spins import spin_matrices
from tnexci.system.state import IPEPS

CHECKERBOARD = ((0, 1), (1, 0))
YASTN = {"type": "PepsAD", "lattice": "RectangularUnitcell"}


def site(name="A", entries=("0 0 0 0 0 1.0", "1 1 0 0 0 0.5"), **more):
    return {"siteId": name, "physDim": 2, "auxDim": 2, "entries": list(entries), **more}


def cell(*rows, **more):
    """A file with these rows of one-letter tensors. A tensor's first element is its letter."""
    places = [(name, x, y) for y, row in enumerate(rows) for x, name in enumerate(row)]
    return {
        "lX": len(rows[0]),
        "lY": len(rows),
        "map": [{"siteId": name, "x": x, "y": y} for name, x, y in reversed(places)],
        "sites": [site(name, [f"0 0 0 0 0 {ord(name)}"]) for name in sorted(set("".join(rows)))],
        **more,
    }


def letters(state):
    return ["".join(chr(int(state.tensors[i].flat[0])) for i in row) for row in state.pattern]


@pytest.fixture
def write(tmp_path):
    def write(tree, encoding="utf-8"):
        path = tmp_path / "state"
        path.write_bytes((tree if isinstance(tree, str) else json.dumps(tree)).encode(encoding))
        return path

    return write


def test_legs_are_up_left_down_right(write):
    tensor = {"dims": [2, 3, 4, 3, 4], "entries": ["1 0 1 2 3 0.5 -2"]}
    (loaded,) = load_state(write({"sites": [tensor]})).tensors
    assert loaded[1, 0, 3, 2, 1] == loaded.sum() == 0.5 - 2j


def test_aux_ind_seq_names_the_stored_leg_for_each_direction(write):
    # Not its own inverse: up is stored second, left third, down fourth and right first.
    tree = {"aux_ind_seq": [1, 2, 3, 0], "sites": [site(entries=["0 0 1 2 3 1"], auxDim=4)]}
    assert load_state(write(tree)).tensors[0][0, 1, 0, 3, 2] == 1


def test_1d_data_is_in_c_order(write):
    tensor = np.arange(32).reshape(2, 2, 2, 2, 2) * (1e-7 - 3e-9j)
    node = {"format": "1D", "dims": tensor.shape, "data": [str(x) for x in tensor.flat]}
    (loaded,) = load_state(write({"sites": [node]})).tensors
    assert np.array_equal(loaded, np.einsum("puldr->purdl", tensor))


def combination(groups, coefficients=("1 3.0", "0 2.0")):
    basis = [site(entries=[f"{i} 0 0 0 0 0.5"], meta={"pg": g}) for i, g in enumerate(groups)]
    return {"elem_tensors": basis, "coeffs": [{"siteId": "A", "entries": list(coefficients)}]}


@pytest.mark.parametrize(("groups", "second"), [(["A_1", "A_1"], 1.5), (["A_1", "A_2"], 1.5j)])
def test_linear_combination(write, groups, second):
    (loaded,) = load_state(write(combination(groups))).tensors
    assert list(loaded[:, 0, 0, 0, 0]) == [1, second]


@pytest.mark.parametrize(
    "rows", [["BA", "DC"], ["AB", "BA"], ["ABC", "DEF"], ["ABC", "BCA", "CAB"]]
)
def test_a_full_cell_needs_no_pattern(write, rows):
    assert letters(load_state(write(cell(*rows)))) == rows


@pytest.mark.parametrize(
    "tree",
    [
        cell("AB"),
        cell("A", "B"),
        cell("ABC"),
        cell("ABC", lY=3),
        cell("AB", pattern=[["A", "B"]]),
        cell("ABCD", "EFGH"),
    ],
)
def test_a_cell_with_two_tilings_needs_a_pattern(write, tree):
    with pytest.raises(InputError, match="give a pattern"):
        load_state(write(tree))
    assert "pattern" in describe(write(tree))["not_recorded"]


@pytest.mark.parametrize("pattern", [[["A", "B"], ["B", "A"]], [[7, 3], [3, 7]]])
def test_pattern_labels_follow_the_map(write, pattern):
    assert letters(load_state(write(cell("AB", pattern=pattern)))) == ["AB", "BA"]


def test_a_given_pattern_must_fit_the_map(write):
    assert letters(load_state(write(cell("B", "A")), CHECKERBOARD)) == ["BA", "AB"]
    with pytest.raises(InputError, match="contradicts"):
        load_state(write(cell("B", "A")), [[0, 1]])
    with pytest.raises(InputError, match="contradicts"):
        load_state(write(cell("AB", pattern=[["A", "B"], ["B", "A"]])), [[0, 1]])


@pytest.mark.parametrize(
    ("tree", "rows"),
    [
        (cell("AB", "CD", lX=4), ["ABCD", "CDAB"]),
        (cell("AB", "CD", lY=4), ["AB", "CD", "BA", "DC"]),
        (cell("AB", lY=2), ["AB", "BA"]),
        (cell("A", "B", lX=2), ["AB", "BA"]),
    ],
)
def test_a_declared_size_that_only_one_tiling_has_fixes_the_pattern(write, tree, rows):
    state = load_state(write(tree))
    assert letters(state) == rows
    assert describe(write(tree))["cell"] == list(map(list, state.pattern))


def test_a_given_pattern_takes_the_place_of_an_inferred_one(write):
    assert letters(load_state(write(cell("AB", "CD", lX=4)), [[0, 1], [2, 3]])) == ["AB", "CD"]


def test_the_advice_lists_patterns_of_the_files_own_tensors(write):
    path = write(cell("ABC", lY=3))
    with pytest.raises(InputError, match=r"\[\[0, 1, 2\], \[2, 0, 1\], \[1, 2, 0\]\]"):
        load_state(path)
    assert describe(path)["cell"] == [[0, 1, 2], [None] * 3, [None] * 3]


@pytest.mark.parametrize("lattice", [None, "triangular"])
def test_a_spiral_is_taken_from_the_file(write, lattice):
    path = write(cell("A", q={"dims": [2], "entries": ["0 0.1", "1 0.7"]}))
    state = load_state(path, lattice=lattice)
    x, y, z = spin_matrices()
    # peps-torch applies exp(π q (S+ − S−)) once for each step east or north.
    step = expm(2j * np.pi * 0.1 * y)
    assert np.allclose(state.to_frame(z, (1, 0)), step.T @ z @ step)
    assert np.allclose(state.to_frame(x, (0, 1)), step @ x @ step.T)
    assert describe(path)["not_recorded"] == ["lattice"]
    assert load_state(path, rotation=Spiral((1, 1))).rotation == Spiral((1, 1))


@pytest.mark.parametrize("q", [[0.5, 0.5], {"dims": [2], "entries": ["0 nan"]}])
def test_a_spiral_that_cannot_be_read_is_not_dropped(write, q):
    path = write(cell("A", q=q))
    with pytest.raises(InputError, match="wave vector cannot be read"):
        load_state(path)
    assert load_state(path, rotation=Spiral((1, 1))).rotation == Spiral((1, 1))


def abelian(*sites):
    """Two tensors side by side, each a list of (charges, value), with blocks of one element."""
    nodes = [
        {
            "siteId": name,
            "format": "abelian",
            "nsym": 1,
            "symmetry": ["U1"],
            "signature": [-1, -1, -1, 1, 1],
            "n": [-sum(blocks[0][0][:3]) + sum(blocks[0][0][3:])],
            "blocks": [
                {"charges": charges, "dims": [1] * 5, "entries": [f"0 0 0 0 0 {value}"]}
                for charges, value in blocks
            ],
        }
        for name, blocks in zip("AB", sites, strict=True)
    ]
    return cell("AB", sites=nodes)


def test_both_ends_of_a_bond_share_their_sectors(write):
    # B lacks the bond's higher sector and the spin up, so only (up, down) is contracted away.
    a = [([1, 0, 0, 0, 1], 2), ([-1, 0, 0, 0, -1], 3)]
    first, second = load_state(write(abelian(a, [([-1, 0, -1, 0, 0], 5)])), CHECKERBOARD).tensors
    assert np.einsum("pnesw,qNESe->pq", first, second).tolist() == [[0, 0], [0, 15]]


def test_aux_ind_seq_does_not_apply_to_abelian_tensors(write):
    tree = abelian([([1, 0, 0, 0, 1], 2), ([-1, 0, 0, 0, -1], 3)], [([-1, 0, -1, 0, 0], 5)])
    plain = load_state(write(tree), CHECKERBOARD)
    labelled = load_state(write(tree | {"aux_ind_seq": [1, 0, 3, 2]}), CHECKERBOARD)
    assert all(map(np.array_equal, labelled.tensors, plain.tensors))


UP = ([1, 0, 0, 0, 0], 1)
DOWN = ([-1, 0, 0, 0, 0], 1)


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (abelian([UP, UP], [DOWN]), "same charges"),
        (abelian([UP, DOWN], [DOWN]), "add up to"),
        (abelian([UP], [UP]), "which spin state"),
    ],
)
def test_bad_blocks_are_refused(write, tree, message):
    with pytest.raises(InputError, match=message):
        load_state(write(tree), CHECKERBOARD)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_text_as_people_save_it(write, encoding):
    clean = {"sites": [site(entries=["0 0 0 0 0 1e-3", "1 1 0 0 0 -2.5e-100"], dtype="float64")]}
    messy = {
        "sites": [site(entries=[" 0  0 0 0 0\t1.D-03", "1 1 0 0 0 -.25-099"], dtype="float64")]
    }
    text = json.dumps(messy, indent=2).replace("\\t", "\t").upper().replace("\n", "\r\n")
    expected = load_state(write(clean)).tensors
    assert np.array_equal(load_state(write(text, encoding)).tensors, expected)


def test_fortran_exponents_outside_strings(write):
    text = '{"sites": [{"format": "1D", "dims": [2, 1, 1, 1, 1], "data": [1.5D-3, 2d0]}]}'
    assert list(load_state(write(text)).tensors[0].flat) == [1.5e-3, 2]


def one(*entries, **more):
    return {"sites": [site(entries=entries or ["0 0 0 0 0 1"], **more)]}


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (json.dumps(one())[:-9], "truncated"),
        (one("0 0 0 0 0 NaN"), "not a finite"),
        (one("0 0 0 0 0 1e999"), "too large"),
        (one("0 0 0 0 0 0,5"), "with a point"),
        (one("0 0 0 0 0 1_0"), "not a number"),
        (one("0 0 0 0 0 0.0"), "all zero"),
        (one("0 0 2 0 0 1"), "out of the range"),
        (one("0 0 -1 0 0 1"), "out of the range"),
        (one("0 0 0 0 1.0"), "5 indices"),
        (one("0 0 0 0 0 1", "0 0 0 0 0 2"), "same indices"),
        (one("0 0 0 0 0 1 1", dtype="float64"), "imaginary"),
        (one(numEntries=2), "1 are listed"),
        (one(format="1D", data=[1, 2]), "needs 32"),
        (one(format="2D"), "not known"),
        (one(auxDim=10**6), "limit of 16"),
        (one(physDim=10**6), "limit of 64"),
        (one(dims=[2, 2, 2, 2]), "4 legs"),
        (one(dims=[2, 1, 2, 2, 2]), "bonds do not match"),
        (one(dims=[2, 1, 1, 1, 1], auxDim=3), "disagree"),
        (one() | {"lX": 10**9}, "limit"),
        (one() | {"lX": 1, "sizeM": 2}, "disagree"),
        (one() | {"aux_ind_seq": [1, 2, 3, 4]}, "permutation"),
        (cell("AB", lX=1), "outside"),
        (cell("AB", sites=[site("A")]), "does not hold"),
        (cell("A", sites=[site("A"), site("B")]), "no place"),
        (cell("A", sites=[site("A"), site("A")]), "two tensors"),
        (cell("AB", pattern=[["B", "A"], ["A", "B"]]), '"map" has'),
        (cell("AB", pattern=[["A", "B"], ["C", "A"]]), "no tensor for"),
        (combination(["A_1", "A_1"], ["0 1"]), "1 coefficients for 2"),
        (combination(["A_1", "B_1"]), "mixes"),
        (combination(["A_2", "A_1"]), "A_1 tensors first"),
        (one() | {"aux_seq": [1, 0, 3, 2]}, "did you mean"),
        ('{"sites": [],}', "comma"),
        ("// note\n{}", "comments"),
        ('{"sites": [], "Sites": []}', "twice"),
        ('{"a": ' + "[" * 10**5, "nested"),
        ('{"a": ' + "1" * 10**5 + "}", "too long"),
        (YASTN | {"parameters": {"A": {"config": {"fermionic": True}}}}, "fermions in YASTN's"),
        (YASTN | {"parameters": {"A": {"fermionic": [False, True]}}}, "fermions in YASTN's"),
        (YASTN | {"parameters": {"A": {"fermionic": False}}}, "is YASTN's format"),
        ({"kagome_sites": [], "map": []}, "oldest iPESS"),
        ({"elem_tensors": {"t_aux": {}, "t_phys": {}}}, "triangular point-group"),
        ({"elem_tensors": {"site": [], "bond": []}, "coeffs": []}, "site-and-bond"),
        ({"name": "package"}, "not a square-lattice peps-torch state"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_gets_one_message(write, tree, message):
    path = write(tree)
    with pytest.raises(InputError, match=message) as error:
        load_state(path)
    assert str(error.value).startswith(str(path))
    assert "\n" not in str(error.value)


def test_the_writer_refuses_what_the_format_cannot_record(tmp_path):
    tensor = np.ones((2, 1, 1, 1, 1))
    with pytest.raises(InputError, match="unfolded"):
        save_peps_torch(IPEPS(tensor, rotation="neel"), tmp_path / "a")
    with pytest.raises(InputError, match="triangular"):
        save_peps_torch(IPEPS(tensor, lattice="triangular"), tmp_path / "a")
    assert not list(tmp_path.iterdir())


def test_published_states_open():
    for name in J1J2:
        (tensor,) = load_state(state_file(f"j1j2/{name}.json"), rotation="neel").tensors
        assert tensor.shape == (2, *[int(name[-1])] * 4)
        assert np.allclose(tensor, np.einsum("pnesw->peswn", tensor), atol=1e-3)


def test_published_singlets_are_vertical():
    a, _, c, _ = load_state(state_file("peps-torch/VBS_2x2_ABCD.in")).tensors
    pair = np.einsum("ps,qs->pq", a[:, 0, 0, :, 0], c[:, :, 0, 0, 0])
    assert pair.tolist() == [[0, 1], [-1, 0]]
