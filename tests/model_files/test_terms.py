"""A file gives the same terms as Python, and each coupling the sign that is written down."""

import tomllib
from itertools import permutations

import numpy as np
import pytest
from scipy import constants

import tnexci as tn
from tests.support.model_files import HALDANE, KAGOME, polarised
from tnexci import models
from tnexci.models.bonds.decomposition import bonds_of, clusters_of, sites_of

EAST, SOUTH = ((0, 0), (1, 0)), ((0, 0), (0, 1))
KITAEV_BONDS = ((0, 0, 1), (1, 0, 0)), ((0, 0, 1), (0, 1, 0)), ((0, 0, 0), (0, 0, 1))
KITAEV_GAMMA = (
    [[-1.1, -0.02, -0.02], [-0.02, -0.1, 0.3], [-0.02, 0.3, -0.1]],
    [[-0.1, -0.02, 0.3], [-0.02, -1.1, -0.02], [0.3, -0.02, -0.1]],
    [[-0.1, 0.3, -0.02], [0.3, -0.1, -0.02], [-0.02, -0.02, -1.1]],
)
RUNGS = {((0, 0, i), (*step, i)): 1.0 for i in (0, 1) for step in ((1, 0), (0, 1))}
RUNGS |= {((0, 0, 0), (0, 0, 1)): 4.0}
LAYERS = "bonds = [{step=[[1,0],[0,1]], exchange=1}, {sites=[[0,0,0],[0,0,1]], exchange=4}]"


def by_sites(couplings):
    entries = (
        f"{{sites={list(map(list, bond))}, exchange={j}}}"
        for bond, j in zip(KITAEV_BONDS, couplings, strict=True)
    )
    return f'lattice = "honeycomb"\nbonds = [{", ".join(entries)}]'


WRITTEN = {
    "j1j2": (
        "bonds = [{shell=1, exchange=1}, {shell=2, exchange=0.3}]",
        lambda: models.j1j2(1, 0.3),
    ),
    "j1j2j3": (
        "spin = 1\nfield = 0.4\nbonds = [{shell=1, exchange=1}, {shell=[2,3], exchange=0.2}]",
        lambda: models.j1j2j3(1, 0.2, 0.2, 0.4, 1),
    ),
    "xxz": ("field = 1\nbonds = [{shell=1, exchange=[1,1,2]}]", lambda: models.xxz(1, 2, 1)),
    "ising": (
        "field = [5,0,0]\nbonds = [{shell=1, exchange=[0,0,-4]}]",
        lambda: models.transverse_ising(1, 2.5),
    ),
    "aklt": (
        'spin = 2\n[[model.bonds]]\nshell = 1\nexchange = "1/28"\nbiquadratic = "1/40"\n'
        'bicubic = "1/180"\nbiquartic = "1/2520"',
        models.aklt,
    ),
    "triangular": (
        'lattice = "triangular"\nbonds = [{shell=1, exchange=1}, {shell=2, exchange=0.1}]',
        lambda: models.triangular_j1j2(1, 0.1),
    ),
    "kitaev": (by_sites((np.eye(3) * -2 + 1).tolist()), lambda: models.heisenberg_kitaev(1, -2)),
    "shastry-sutherland": (
        'lattice = "shastry-sutherland"\nbonds = [{shell=1, exchange=0.6}, '
        "{sites=[[[0,0,0],[0,0,1]], [[1,0,0],[1,0,1]]], exchange=1}]",
        lambda: models.shastry_sutherland(0.6),
    ),
    "by name": ('name = "xxz"\njz = "1/2"', lambda: models.xxz(jz=0.5)),
    "supersolid": (
        'lattice = "triangular"\nfield = 2.8\nbonds = [{shell=1, exchange=[1,1,1.68]}]',
        lambda: tn.spin_model({1: (1, 1, 1.68)}, field=2.8, lattice="triangular"),
    ),
    "kitaev-gamma": (
        by_sites(KITAEV_GAMMA),
        lambda: tn.spin_model(
            dict(zip(KITAEV_BONDS, KITAEV_GAMMA, strict=True)), lattice="honeycomb"
        ),
    ),
    "bilayer": (f'lattice = "bilayer"\n{LAYERS}', lambda: tn.spin_model(RUNGS, lattice="bilayer")),
    "flat bilayer": (
        f"{LAYERS}\n[model.lattice]\nvectors = [[1,0],[0,1]]\npositions = [[0,0],[0,0]]\n"
        'points = {M = "pi,pi", X = ["pi", 0]}',
        lambda: tn.spin_model(RUNGS, lattice=tn.Lattice(np.eye(2), [(0, 0), (0, 0)])),
    ),
    "ladders": (
        'cell = "0/1"\nfield = {"0,0" = 0.1, "(0, 1)" = [0.2,0,0]}\nbonds = [{step=[1,0], '
        "exchange=1}, {sites=[[0,0],[0,1]], exchange=2}, {sites=[[0,1],[0,2]], exchange=0.3}]",
        lambda: tn.spin_model(
            {(1, 0): 1, SOUTH: 2, ((0, 1), (0, 2)): 0.3},
            field={(0, 0): 0.1, (0, 1): (0.2, 0, 0)},
            cell=[[0], [1]],
        ),
    ),
    "ferrimagnet": (
        'lattice = "honeycomb"\nspin = [1, "1/2"]\nsingle_ion = {0 = 0.3}\n'
        "bonds = [{shell=1, exchange=1}]",
        lambda: tn.spin_model(
            {1: 1},
            single_ion={(0, 0, 0): 0.3},
            lattice=tn.Lattice(HONEYCOMB.vectors, HONEYCOMB.positions, [1, 0.5]),
        ),
    ),
}
HONEYCOMB = tn.Lattice.named("honeycomb")


def assert_same(model, other):
    assert (model.lattice, model.cell) == (other.lattice, other.cell)
    for ours, theirs in zip(model.terms, other.terms, strict=True):
        assert [term.offsets for term in ours] == [term.offsets for term in theirs]
        for one, two in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one.matrix, two.matrix, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", WRITTEN)
def test_file_gives_the_terms_of_the_python_model(name, load):
    text, python = WRITTEN[name]
    assert_same(load(f"[model]\n{text}"), python())


@pytest.mark.parametrize("text", [KAGOME, HALDANE, "[model]\nring = 38"])
def test_spin_model_takes_the_table_as_it_is(text, load):
    assert_same(tn.spin_model(**tomllib.loads(text)["model"]), load(text))


def test_signs_of_dm_and_biquadratic_and_reading_them_back(load):
    model = load(
        "[model]\nspin = 1\nbonds = [{shell=1, exchange=0.7}, {step=[-1,0], dm=[0.1,0.2,0.3]}, "
        "{step=[0,1], biquadratic=-0.4}]"
    )
    s = tn.spin_matrices(1)
    dot = sum(np.kron(a, a) for a in s)
    cross = [np.kron(s[a - 2], s[a - 1]) - np.kron(s[a - 1], s[a - 2]) for a in range(3)]
    west = 0.7 * dot + np.tensordot([0.1, 0.2, 0.3], cross, 1)
    by_matrices = tn.Model({EAST[::-1]: west, SOUTH: 0.7 * dot - 0.4 * dot @ dot})
    assert_same(model, by_matrices)
    south, east = bonds_of(by_matrices)
    assert east.sites == ((0, 0, 0), (1, 0, 0))
    np.testing.assert_allclose(east.dm, [-0.1, -0.2, -0.3])
    np.testing.assert_allclose(east.matrix, dict(model.terms[0])[EAST], atol=1e-14)
    assert south.couplings == pytest.approx({"exchange": 0.7, "biquadratic": -0.4})


def test_ring_exchange_is_the_cyclic_permutation_less_its_pairs():
    """For spin ½, P + P⁻¹ = 4 × the ring term + the S·S of all six pairs + 1/4."""
    corners = ((0, 0), (1, 0), (1, 1), (0, 1))
    cycle = np.eye(16).reshape([2] * 8).transpose(1, 2, 3, 0, 4, 5, 6, 7).reshape(16, 16)
    permuting = tn.Model({corners: cycle + cycle.T})
    pairs = [(bond.length, bond.couplings["exchange"]) for bond in bonds_of(permuting)]
    np.testing.assert_allclose(pairs, [(1, 2)] * 2 + [(np.sqrt(2), 1)] * 2)
    assert [c.couplings for c in clusters_of(permuting)] == [pytest.approx({"ring": 4})]
    sx, sy, sz = (np.array([_on(s, i) for i in range(4)]) for s in tn.spin_matrices(0.5))
    six = sum(s[i] @ s[j] for s in (sx, sy, sz) for i, j in permutations(range(4), 2)) / 2
    assert_same(tn.spin_model(ring=4), tn.Model({corners: cycle + cycle.T - six - np.eye(16) / 4}))


def test_spin_waves_with_ring_exchange_are_those_of_the_shifted_pairs(load):
    """As for La2CuO4 in the tutorials of SpinW and Sunny: J − Jc/2 and J' − Jc/4."""
    model = load(
        "[model]\nring = 38\nbonds = [{shell=1, exchange=138.3}, {shell=[2,3], exchange=2}]"
    )
    env, k = (
        tn.contract(tn.IPEPS(polarised(model).tensors, rotation="neel"), 1),
        np.array([2.1, 0.6]),
    )
    j1, j2 = 138.3 - 38 / 2, 2 - 38 / 4
    diagonal = j1 - j2 * (1 - np.cos(k).prod()) - 2 * (1 - np.cos(2 * k).mean())
    found = tn.excitations(env, model, k, "Sy", method="rpa").lowest_pole("Sy").energy
    assert found == pytest.approx(2 * np.sqrt(diagonal**2 - (j1 * np.cos(k).mean()) ** 2))


def _on(matrix, slot):
    return np.kron(np.kron(np.eye(2**slot), matrix), np.eye(2 ** (3 - slot)))


def test_tesla_gives_the_zeeman_energy_in_mev(load):
    magneton = 1e3 * constants.value("Bohr magneton in eV/T")
    g = [[2, 0.3, 0], [0, 2.1, 0], [0, 0, 2.4]]
    model = load(f'[model]\nlattice = "honeycomb"\ntesla = [5, 0, 1]\ng = {{0 = 2, 1 = {g}}}')
    fields = [site.field for site in sites_of(model)]
    np.testing.assert_allclose(fields, magneton * np.array([(10, 0, 2), (10, 1.5, 2.4)]), 1e-8)
    energy = tn.contract(polarised(model), 1).energy(model)
    assert energy == pytest.approx(-magneton * 2.2 / 2)


def magnons(model, k):
    """Energies of the states with one spin flip, whatever their weight."""
    spectrum = tn.excitations(tn.contract(polarised(model), 1), model, k, sector=-1)
    return spectrum.energies


@pytest.mark.parametrize("k", ["K", "M", (0.7, -0.4)])
def test_kagome_ferromagnet_has_its_flat_band(k, load):
    model = load(KAGOME)
    kx, ky = model.lattice.momentum(k)
    angles = np.array([kx, (kx + np.sqrt(3) * ky) / 2, (kx - np.sqrt(3) * ky) / 2])
    root = np.sqrt(abs(4 * np.sum(np.cos(angles) ** 2) - 3))
    expected = 0.3 + np.array([3 - root, 3 + root, 6]) / 2
    np.testing.assert_allclose(magnons(model, k), expected, atol=1e-7)


@pytest.mark.parametrize("k", ["K", "M", (0.7, -0.4)])
def test_dm_opens_a_gap_at_k_in_the_honeycomb_ferromagnet(k, load):
    model, s, j, d = load(HALDANE), 1.5, 2.01, 0.31
    (a1, a2), k = np.array(model.lattice.vectors), model.lattice.momentum(k)
    hopping = j * abs(1 + np.exp(1j * a1 @ k) + np.exp(1j * a2 @ k))
    mass = 2 * d * np.sin(np.dot([a1, a2 - a1, -a2], k)).sum()
    centre, half = 3 * j * s + 0.2 + 0.22 * (2 * s - 1), s * np.hypot(hopping, mass)
    np.testing.assert_allclose(magnons(model, k), [centre - half, centre + half], atol=1e-8)
    if hopping < 1e-9:
        assert 2 * half == pytest.approx(6 * np.sqrt(3) * d * s)


def test_shells_count_the_distance_between_layers():
    def lengths(height):
        lattice = tn.Lattice(np.eye(2), [(0, 0), (0, 0, height)])
        return [bond.length for bond in bonds_of(tn.spin_model({2: 1}, lattice=lattice))]

    assert lengths(1.2) == pytest.approx([1.2])
    assert lengths(0.5) == pytest.approx([1] * 4)


@pytest.mark.parametrize("spin", [1, 1.5, 2.5])
def test_a_classical_single_ion_constant_is_divided_by_the_quantum_factor(spin):
    """The easy-axis antiferromagnet of classical spin-wave theory, as the manual converts it."""
    classical, k = 0.3, np.array([2.1, 0.6])
    model = tn.spin_model({1: 1.0}, single_ion=-classical / (1 - 1 / (2 * spin)), spin=spin)
    env = tn.contract(tn.IPEPS(polarised(model).tensors, rotation="neel"), 1)
    magnon = tn.excitations(env, model, k, "Sy", method="rpa").lowest_pole("Sy").energy
    assert magnon == pytest.approx(
        spin * np.sqrt((4 + 2 * classical) ** 2 - 16 * np.cos(k).mean() ** 2)
    )
