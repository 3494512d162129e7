"""The numbers in values.py, and those in the .dat files beside the published states."""

import functools

import numpy as np
import pytest

import tnexci as tn
from tests.literature.values import AD_PEPS, AKLT, ENERGIES, RPA, SPECTRA, SPINW
from tests.support.engines import available
from tests.support.paths import TRIANGULAR_D2
from tests.support.published import J1J2, Missing, state_file
from tests.support.samples import CHECKERBOARD, GENERIC, bright_poles, double_commutator, noise


def case(*values, name, slow=False):
    return pytest.param(*values, id=name, marks=[pytest.mark.slow] if slow else [])


def skew():
    """The published D = 2 state at J2 = 0.2, with complex noise that breaks every symmetry."""
    try:
        (tensor,) = tn.load_state(state_file("j1j2/c4v_j2-0.2_D2.json")).tensors
    except Missing:  # a folder of selected files may hold the sum instead
        return tn.load_state(state_file("j1j2/skew_D2.npy"), rotation="neel")
    change = 0.02 * noise(tensor.shape, 7).transpose(0, 1, 4, 3, 2)
    return tn.IPEPS(tensor / np.linalg.norm(tensor) + change, rotation="neel")


def loaded(name):
    if name == "skew_D2":
        return skew()
    if name == "triangular_D2":
        return tn.load_state(TRIANGULAR_D2)
    pattern = CHECKERBOARD if "biLat" in name else None
    rotation = "neel" if "j1j2" in name or "1x1" in name else None
    return tn.load_state(state_file(name), pattern, rotation)


@functools.lru_cache(maxsize=1)
def contracted(name, chi):
    return tn.contract(loaded(name), chi)


@pytest.mark.parametrize("name", [case(x, name=x, slow=ENERGIES[x].slow) for x in ENERGIES])
def test_energies(name):
    entry = ENERGIES[name]
    energy = tn.contract(tn.load_state(state_file(name), **entry.loading), entry.chi).energy
    assert energy(entry.model) == pytest.approx(entry.value, abs=entry.tolerance)


WITH_TABLES = [
    *(f"c4v_j2-0.0_D{bond}" for bond in (2, 3, 4)),
    *(name for name in J1J2 if name[0] == "u" and name[-1] <= "4" and name != "u1_j2-0.5_D3"),
]


@pytest.mark.parametrize("name", [case(x, name=x, slow=x.endswith("D4")) for x in WITH_TABLES])
def test_rows_of_the_dat_files(name):
    rows = np.loadtxt(state_file(f"j1j2/{name}.dat"), usecols=range(7))
    j2, _, chi, energy, moment, first, second = next(r for r in rows if r[2] >= 4 * r[1] ** 2)
    env = contracted(f"j1j2/{name}.json", int(chi))
    assert env.energy(tn.models.j1j2(j2=j2)) == pytest.approx(energy, abs=1e-5)
    length = np.linalg.norm([env.expectation(s) for s in ("Sx", "Sy", "Sz")])
    assert length == pytest.approx(moment, abs=1e-4)
    assert env.correlation_length() == pytest.approx(1 / np.log(first / second), rel=1e-3)


def assert_row(env, table, row):
    k, operator, tolerance = np.pi * np.array(row.k), row.operator, table.tolerance
    mode = tn.single_mode(env, table.model, k, operator)
    assert tn.static_structure_factor(env, k, operator) == pytest.approx(row.s, abs=tolerance)
    assert mode.norm == pytest.approx(row.s, abs=tolerance)
    assert mode.energy * mode.norm == pytest.approx(row.moment, abs=tolerance)
    pole = tn.excitations(env, table.model, k, operator, solver="full").lowest_pole(operator)
    assert pole.energy == pytest.approx(row.pole, abs=table.pole_tolerance or tolerance)
    if row.weight is not None:
        assert pole.weight == pytest.approx(row.weight, abs=table.pole_tolerance or tolerance)


@pytest.mark.parametrize(
    ("table", "row"),
    [
        case(table, row, name=f"{table.state} {row.operator} {row.k}", slow="D2" not in table.state)
        for table in SPECTRA
        for row in table.rows
    ],
)
def test_spectra_agree_with_our_prototype(table, row):
    env = contracted(table.state, table.chi)
    if table.energy is not None:
        assert env.energy(table.model) == pytest.approx(table.energy, abs=1e-9)
    assert_row(env, table, row)


@pytest.mark.slow
def test_ad_peps_state_gives_what_ad_peps_does():
    state = tn.load_state(state_file("ad-peps/heisenberg_D2_X40.npz"), CHECKERBOARD)
    env, k = tn.contract(state, 40), np.pi * np.array(AD_PEPS["k"])
    spectrum = tn.excitations(env, tn.models.j1j2(), k)
    summed = sum(tn.static_structure_factor(env, k, operator) for operator in ("Sx", "Sy", "Sz"))
    assert spectrum.energies[0] == pytest.approx(AD_PEPS["lowest"], abs=AD_PEPS["tolerance"])
    assert summed == pytest.approx(AD_PEPS["s"], abs=AD_PEPS["tolerance"])


def test_vertical_singlets():
    env, (kx, ky) = contracted("peps-torch/VBS_2x2_ABCD.in", 8), GENERIC
    spectrum = tn.excitations(env, tn.models.j1j2(), GENERIC)
    pole = [[1 + np.cos(kx) - np.cos(2 * ky) / 2, (1 - np.cos(ky)) / 4]]
    for operator in ("Sx", "Sy", "Sz"):
        np.testing.assert_allclose(bright_poles(spectrum, operator), pole, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("cell", "row"),
    [
        case(cell, row, name=f"{cell} {row.k}", slow=cell != "1x1" or row.k != (1, 1))
        for cell in ("1x1", "2x1_biLat", "2x2_ABCD")
        for row in AKLT.rows
    ],
)
def test_aklt(cell, row):
    env = contracted(AKLT.state.format(cell), AKLT.chi)
    assert env.energy(AKLT.model) == pytest.approx(0, abs=1e-10)
    half = double_commutator(env, AKLT.model, np.pi * np.array(row.k)) / 2
    assert half == pytest.approx(row.moment, abs=AKLT.tolerance)
    assert_row(env, AKLT, row)


@pytest.mark.parametrize("cell", ["2x1_biLat", "2x2_ABCD"])
def test_the_aklt_files_hold_one_state(cell):
    modes = [
        tn.single_mode(contracted(AKLT.state.format(name), 7), AKLT.model, GENERIC, "Sz")
        for name in ("1x1", cell)
    ]
    assert modes[0] == pytest.approx(modes[1], abs=1e-7)


@pytest.mark.parametrize(
    "engine", [case(name, name=name, slow=name != "numpy") for name in ("numpy", "torch", "jax")]
)
@pytest.mark.parametrize("table", RPA, ids=lambda table: table.state)
def test_rpa(table, engine):
    env = tn.contract(loaded(table.state), table.chi, available(engine).name)
    for row in table.rows:
        k, op = np.pi * np.array(row.k), row.operator
        spectrum = tn.excitations(env, table.model, k, op, "full", method="rpa")
        found = dict(zip(("pole", "weight"), spectrum.lowest_pole(op), strict=True))
        found |= {"s": spectrum.weights(op).sum(), "moment": spectrum.first_moments(op).sum()}
        found["susceptibility"] = spectrum.susceptibility(op)
        for name, value in found.items():
            if (expected := getattr(row, name)) is not None:
                assert value == pytest.approx(expected, abs=table.tolerance), (row, name)


def test_spin_waves_are_those_of_spinw(backend):
    model = tn.models.triangular_j1j2(spin=1.5)
    state = tn.IPEPS(np.eye(4)[0].reshape(4, 1, 1, 1, 1), None, model.rotation, model.lattice)
    for share, expected in SPINW.items():
        k = share * model.lattice.reciprocal_vectors[0]
        spectrum = tn.excitations(tn.contract(state, 1, backend), model, k, "Sy", method="rpa")
        assert spectrum.lowest_pole("Sy") == pytest.approx(expected, abs=1e-5)
