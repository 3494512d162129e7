"""The terms of a crystal against closed forms, tables and plain sums; and named parameters."""

import itertools

import numpy as np
import pytest

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.crystals import bright, jarosite, simple, tetragonal
from tnexci.crystals.dipoles import STRENGTH, Dipoles
from tnexci.system.stevens import stevens

FERRO = [{"shell": 1, "exchange": -1}]
PYROCHLORE = [10, 10, 10, 90, 90, 90], "Fd-3m:2"


@pytest.mark.parametrize("spin", [3, 3.5])
def test_stevens_operators_are_those_of_the_tables(spin):
    """As in Hutchings, Solid State Phys. 16, 227 (1964), with sines for a negative q."""
    sx, sy, z = tn.spin_matrices(spin)
    x, m = spin * (spin + 1), np.diag(z).real
    polynomials = {
        (2, 0): 3 * m**2 - x,
        (2, 1): m,
        (4, 0): 35 * m**4 - (30 * x - 25) * m**2 + 3 * x**2 - 6 * x,
        (4, 1): 7 * m**3 - (3 * x + 1) * m,
        (4, 2): 7 * m**2 - x - 5,
        (4, 3): m,
        (6, 0): 231 * m**6
        - (315 * x - 735) * m**4
        + (105 * x**2 - 525 * x + 294) * m**2
        - (5 * x**3 - 40 * x**2 + 60 * x),
        (6, 1): 33 * m**5 - (30 * x - 15) * m**3 + (5 * x**2 - 10 * x + 12) * m,
        (6, 2): 33 * m**4 - (18 * x + 123) * m**2 + x**2 + 10 * x + 102,
        (6, 3): 11 * m**3 - (3 * x + 59) * m,
        (6, 4): 11 * m**2 - x - 38,
        (6, 5): m,
    } | {(k, k): m**0 for k in (2, 4, 6)}
    for (k, q), polynomial in polynomials.items():
        up, diagonal = np.linalg.matrix_power(sx + 1j * sy, q), np.diag(polynomial)
        half = (up @ diagonal + diagonal @ up) / 4
        assert stevens(k, q, len(m)) == pytest.approx(half + half.conj().T, abs=1e-7)
        if q:
            assert stevens(k, -q, len(m)) == pytest.approx((half - half.conj().T) / 1j, abs=1e-7)


def test_stevens_and_single_ion_are_spread_alike():
    """On a general position of a group with a threefold screw axis, so that a sense shows."""
    crystal = tn.Crystal(
        [5, 5, 7, 90, 90, 120], [{"position": [0.3, 0.1, 0.1], "spin": 1}], "P3121"
    )
    table = {"B20": 0.1, "B21": 0.2, "B2-1": 0.3, "B22": 0.4, "B2-2": 0.5}
    matrix = np.array([[0.3, 0.5, 0.1], [0.5, -0.5, 0.15], [0.1, 0.15, 0.2]])
    first = tn.spin_model(lattice=crystal, stevens=table).magnet.single
    second = tn.spin_model(lattice=crystal, single_ion=matrix).magnet.single
    assert np.array(first) == pytest.approx(np.array(second))


def test_each_spin_of_a_pyrochlore_has_its_own_g_along_its_own_axis():
    g = 2 * np.eye(3) + np.ones((3, 3))  # 5 along (1, 1, 1)
    model = tn.spin_model(lattice=simple(*PYROCHLORE, g=g), tesla=[3, 3, 3])
    # The field is along one axis, and at a cosine of 1/3 to the other three.
    splittings = 0.0578838 * 27**0.5 * np.array([np.hypot(5 / 3, 2 * 8**0.5 / 3), 5])
    assert bright(tn.spin_waves(model, [(0.1, 0.2, 0)])[0])[0] == pytest.approx(splittings)


@pytest.mark.parametrize(
    ("terms", "form"),
    [
        ({"bonds": [{"step": [1, 0, 0], "exchange": 9, "dm": 1e-3}]}, r"and dm = \[0, 0, 0\]"),
        ({"bonds": [{"shell": 1, "exchange": [1, 2, 3]}]}, "give it for one alone"),
        ({"bonds": [{"step": [0, 0, 1], "exchange": [1, 2, 3]}]}, r"\[0, A, 0\], \[0, 0, B\]"),
        ({"single_ion": [1, 0, 0]}, r"\[\[A, 0, 0\], \[0, A, 0\], \[0, 0, B\]\]"),
        ({"g": [2, 2.1, 2]}, r"\[\[A, 0, 0\], \[0, A, 0\], \[0, 0, B\]\]"),
        ({"stevens": {"B22": 1}}, "B20 = A, B40 = C, B44 = D for"),
    ],
)
def test_a_forbidden_coupling_is_refused_with_the_allowed_form(terms, form):
    with pytest.raises(tn.InputError, match=f"forbids .*{form}"):
        tn.spin_model(lattice=tetragonal(2), **terms)


@pytest.mark.parametrize(
    ("labels", "key", "fields"),
    [(["1", "2"], "1", [1, 0]), (["Fe1", "Fe2"], "Fe", [1, 1]), (["Fe1", "Fe2"], 1, [0, 1])],
)
def test_a_site_is_named_by_its_label_before_its_element_or_number(labels, key, fields):
    spins = [{"label": x, "position": [n / 2, 0, 0], "spin": 0.5} for n, x in enumerate(labels)]
    model = tn.spin_model(lattice=tn.Crystal([6, 4, 5, 90, 90, 90], spins), field={key: 1})
    assert [np.ptp(x.diagonal().real) for x in model.magnet.single] == fields


def test_a_cubic_site_has_the_cubic_crystal_field():
    with pytest.raises(tn.InputError, match=r"B44 = 5\*A, B60 = C, B64 = -21\*C"):
        tn.spin_model(lattice=simple([4, 4, 4, 90, 90, 90], 221, 3.5), stevens={"B40": 1})


def test_a_coupling_cannot_be_given_twice_through_symmetry():
    bonds = [{"step": step, "exchange": 1} for step in ([1, 0, 0], [0, 1, 0])]
    with pytest.raises(tn.InputError, match="same bond twice"):
        tn.spin_model(bonds=bonds, lattice=tetragonal())


def test_ring_exchange_gives_the_dispersion_of_la2cuo4():
    """Coldea et al., Phys. Rev. Lett. 86, 5377 (2001), on a body-centred cell."""
    crystal, (j, ring), (h, k) = simple([3.8, 3.8, 13, 90, 90, 90], "I4/mmm"), (138, 38), (0.4, 0.1)
    model = tn.spin_model(bonds=[{"shell": 1, "exchange": j}], ring=ring, lattice=crystal)
    x, y = np.cos(2 * np.pi * np.array([h, k]))
    a, b = j - ring / 2 + ring / 4 * (1 - x * y), (j - ring / 2) * (x + y) / 2
    energies = bright(tn.spin_waves(model, [(h, k, 0.3)])[0])[0]
    assert energies == pytest.approx([2 * np.sqrt(a**2 - b**2)])


def test_ewald_s_sum_is_the_plain_sum_with_a_smooth_edge():
    vectors = np.array([[3, 0, 0], [1, 3.5, 0], [0.5, -0.7, 4]])
    places, k = np.array([[0, 0, 0], [1.2, 0.9, 2.1]]), np.array([0.7, -0.5, 0.4])
    g = np.array([2 * np.eye(3), [[2, 0.3, 0], [0.1, 3, 0], [0, 0.2, 1]]])
    steps = np.array(list(itertools.product(range(-18, 19), repeat=3))) @ vectors
    ewald = Dipoles(vectors, places, g).at(k)
    for i, j in np.ndindex(2, 2):
        r = steps + places[j] - places[i]
        lengths = np.where(r.any(axis=1), np.linalg.norm(r, axis=1), 1e9)
        weights = np.exp(1j * steps @ k - (lengths / 33) ** 6) / lengths**3
        total = weights.sum() * np.eye(3) - 3 * (r.T * weights / lengths**2) @ r
        assert ewald[i, :, j] == pytest.approx(STRENGTH * g[i].T @ total @ g[j], abs=1e-6)


def test_dipoles_give_a_ferromagnet_the_gap_of_holstein_and_primakoff():
    """ω² = h(h + g μB μ0 M sin²θ) for long waves, with μ0 and μB in SI units."""
    crystal = simple([3, 3, 3, 90, 90, 90], 221, 1.5)
    model = tn.spin_model(bonds=FERRO, lattice=crystal, dipoles=True, field=0.2)
    along, across = tn.spin_waves(model, [(0, 0, 1e-4), (1e-4, 0, 0)])
    full = 4e-7 * np.pi * (2 * 9.27401e-24) ** 2 * 1.5 / 27e-30 / 1.602177e-22
    # With no demagnetising field, the applied field is the inner one.
    expected = [0.2, np.sqrt(0.2 * (0.2 + full))]
    assert [along.energies[0], across.energies[0]] == pytest.approx(expected, abs=1e-5)


def test_parameters_can_be_changed_without_changing_the_first_model():
    model = jarosite()
    changed = model.with_parameters(J1=6.36, J2=0.22, Dp=0.394, Dz=-0.392)
    assert changed.magnet.pairs.numbers == pytest.approx(2 * model.magnet.pairs.numbers)
    assert (model.parameters["J1"], changed.parameters["J1"]) == (3.18, 6.36)
    with pytest.raises(tn.InputError, match=r"no parameter J\. Known: J1"):
        model.with_parameters(J=1)


@pytest.mark.parametrize(
    "model",
    [
        'name = "xxz"\njz = "2 * T"\njxy = "2 * T"',
        'bonds = [{ shell = 1, exchange = "2 * T" }]\nfield = "0 * T"',
    ],
)
def test_parameters_reach_every_kind_of_file(tmp_path, model):
    (path := tmp_path / "m.toml").write_text(f'[parameters]\nJ = 1\nT = "J^2"\n[model]\n{model}')
    assert tn.load_model(path).with_parameters(J=3).parameters == {"J": 3, "T": 9}
    assert result(f"inspect {path} --set j=3")["bonds"][0]["exchange"] == pytest.approx(18)
    assert "given twice" in tnexci(f"inspect {path} --set j=3,J=2").err


def test_set_does_not_take_a_key_for_a_parameter_in_another_case(tmp_path):
    (path := tmp_path / "m.toml").write_text('[parameters]\nG = 1\n[model]\ntesla = "G"\ng = 2')
    about = result(f"inspect {path} --set g=3")
    assert about["parameters"] == {"G": 1}
    assert about["sites"][0]["field"] == pytest.approx([0, 0, 3 * 0.0578838])


@pytest.mark.parametrize(
    "text",
    [
        "print(J)",
        "J.real",
        "J if J else 1",
        "9**9**9",
        "(" * 150,
        "exp(1e9)",
        "J/(J-J)",
        "K",
        "1/2J",
    ],
)
def test_an_expression_is_not_python(text):
    with pytest.raises(tn.InputError, match="cannot read the number"):
        tn.spin_model({1: text}, parameters={"J": 1})
