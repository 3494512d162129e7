"""The values in ../shared/references.toml, and in the .dat files beside the published states.

The energies are other projects' own, or closed forms. The spectra and the AKLT poles are not
published: they come from our prototype, a separate implementation of the same method.
"""

import functools
import tomllib

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.paths import PUBLISHED
from tests.support.samples import (
    CHECKERBOARD,
    DOT,
    GENERIC,
    HERE,
    SZ,
    bright_poles,
    double_commutator,
)

FILE = PUBLISHED.parent / "references.toml"
REFERENCES = tomllib.loads(FILE.read_text()) if FILE.is_file() else {}


def cases(entries, name, slow=lambda entry: False):
    """One test for each entry; with none, one that the `published` fixture skips."""
    marked = [
        pytest.param(entry, id=name(entry), marks=[pytest.mark.slow] if slow(entry) else [])
        for entry in entries
    ]
    return marked or [None]


def exact(name):
    return next((entry for entry in REFERENCES.get("exact", []) if entry["name"] == name), {})


def heisenberg(couplings, field=0.0):
    return tn.Model({((0, 0), r): j * DOT for r, j in couplings.items()} | {HERE: field * SZ})


# These two entries describe their model and frame in words.
DESCRIBED = {
    "peps-torch/checkerboard_j3_field_D3.json": (
        heisenberg({(1, 0): 1, (0, 1): 1, (2, 0): 0.125, (0, 2): 0.125}, field=3.9),
        None,
    ),
    "peps-torch/triangular_j2-0.1_D3.json": (
        heisenberg({(1, 0): 1, (0, 1): 1, (1, -1): 1, (1, 1): 0.1, (2, -1): 0.1, (1, -2): 0.1}),
        tn.Spiral((2 * np.pi / 3, -2 * np.pi / 3)),
    ),
}


@functools.lru_cache(maxsize=1)
def contracted(name, rotation, chi):
    pattern = CHECKERBOARD if "biLat" in name else None
    return tn.contract(tn.load_state(PUBLISHED / name, pattern, rotation), chi)


@pytest.mark.parametrize(
    "entry",
    cases(REFERENCES.get("energy", []), lambda e: e["state"], lambda e: e["state"] in DESCRIBED),
)
def test_energies(published, entry):
    name = entry["state"]
    model, rotation = DESCRIBED.get(name) or (tn.models.j1j2(j2=entry["j2"]), entry.get("rotation"))
    state = tn.load_state(published / name, entry.get("pattern"), rotation)
    energy = tn.contract(state, entry["chi"]).energy(model)
    assert energy == pytest.approx(entry["value"], abs=entry["tolerance"])


@pytest.mark.parametrize(
    "path",
    cases(
        sorted(PUBLISHED.glob("j1j2/*_D[234].dat")),
        lambda path: path.stem,
        lambda path: path.stem.endswith("D4"),
    ),
)
def test_rows_of_the_dat_files(published, path):
    rows = np.loadtxt(path, usecols=range(7))
    j2, _, chi, energy, moment, first, second = next(r for r in rows if r[2] >= 4 * r[1] ** 2)
    env = tn.contract(tn.load_state(path.with_suffix(".json"), rotation="neel"), int(chi))
    assert env.energy(tn.models.j1j2(j2=j2)) == pytest.approx(energy, abs=1e-5)
    length = np.linalg.norm([env.expectation(s) for s in ("Sx", "Sy", "Sz")])
    assert length == pytest.approx(moment, abs=1e-4)
    assert env.correlation_length() == pytest.approx(1 / np.log(first / second), rel=1e-3)


def assert_row(env, model, row, tolerance, pole_tolerance):
    k, operator = np.pi * np.array(row["k"]), row["operator"]
    mode = tn.single_mode(env, model, k, operator)
    assert tn.static_structure_factor(env, k, operator) == pytest.approx(row["s"], abs=tolerance)
    assert mode.norm == pytest.approx(row["s"], abs=tolerance)
    assert mode.energy * mode.norm == pytest.approx(row["moment"], abs=tolerance)
    pole = tn.excitations(env, model, k, operator, solver="full").lowest_pole(operator)
    assert pole.energy == pytest.approx(row["pole"], abs=pole_tolerance)
    if "weight" in row:
        assert pole.weight == pytest.approx(row["weight"], abs=pole_tolerance)


@pytest.mark.parametrize(
    "row",
    cases(
        [entry | row for entry in REFERENCES.get("spectrum", []) for row in entry["values"]],
        lambda row: "{state} {operator} {k}".format(**row),
        lambda row: "_D2" not in row["state"],
    ),
)
def test_spectra_agree_with_our_prototype(published, row):
    env, tolerance = contracted(row["state"], row["rotation"], row["chi"]), row["tolerance"]
    model = tn.models.j1j2(j2=row["j2"])
    if "energy" in row:
        assert env.energy(model) == pytest.approx(row["energy"], abs=1e-9)
    assert_row(env, model, row, tolerance, row.get("pole_tolerance", tolerance))


@pytest.mark.slow
def test_ad_peps_state_gives_what_ad_peps_does(published):
    peer, operators = REFERENCES["peer"], ["Sx", "Sy", "Sz"]
    state = tn.load_state(published / "ad-peps/heisenberg_D2_X40.npz", CHECKERBOARD)
    env, k = tn.contract(state, 40), np.pi * np.array(peer["k"])
    spectrum = tn.excitations(env, tn.models.j1j2(), k)
    summed = sum(tn.static_structure_factor(env, k, operator) for operator in operators)
    assert spectrum.energies[0] == pytest.approx(peer["lowest_energy"], abs=peer["tolerance"])
    assert summed == pytest.approx(peer["s_summed_over_components"], abs=peer["tolerance"])


def test_vertical_singlets(published):
    env, (kx, ky) = contracted("peps-torch/VBS_2x2_ABCD.in", None, 8), GENERIC
    spectrum = tn.excitations(env, tn.models.j1j2(), GENERIC)
    pole = [[1 + np.cos(kx) - np.cos(2 * ky) / 2, (1 - np.cos(ky)) / 4]]
    for operator in ("Sx", "Sy", "Sz"):
        found = bright_poles(spectrum, operator)
        np.testing.assert_allclose(
            found, pole, rtol=0, atol=exact("vertical singlets")["tolerance"]
        )


AKLT = exact("spin-2 AKLT")
AKLT_FILES = {"1x1": "neel", "2x1_biLat": None, "2x2_ABCD": None}


@pytest.mark.parametrize(
    "row",
    cases(
        [row | {"cell": cell} for cell in AKLT_FILES for row in AKLT.get("values", [])],
        lambda row: "{cell} {k}".format(**row),
        lambda row: row["cell"] != "1x1" or row["k"] != [1, 1],
    ),
)
def test_aklt(published, row):
    env = contracted(f"peps-torch/AKLT-S2_{row['cell']}.in", AKLT_FILES[row["cell"]], AKLT["chi"])
    model, tolerance = tn.models.aklt(), AKLT["tolerance"]
    assert env.energy(model) == pytest.approx(0, abs=1e-10)
    half = double_commutator(env, model, np.pi * np.array(row["k"])) / 2
    assert half == pytest.approx(row["moment"], abs=tolerance)
    assert_row(env, model, row, tolerance, tolerance)


@pytest.mark.parametrize("cell", ["2x1_biLat", "2x2_ABCD"])
def test_the_aklt_files_hold_one_state(published, cell):
    modes = [
        tn.single_mode(
            contracted(f"peps-torch/AKLT-S2_{name}.in", AKLT_FILES[name], 7),
            tn.models.aklt(),
            GENERIC,
            "Sz",
        )
        for name in ("1x1", cell)
    ]
    assert modes[0] == pytest.approx(modes[1], abs=1e-7)


@pytest.mark.parametrize(
    "engine", ["numpy", *(pytest.param(name, marks=pytest.mark.slow) for name in ("torch", "jax"))]
)
@pytest.mark.parametrize("entry", cases(REFERENCES.get("rpa", []), lambda entry: entry["state"]))
def test_rpa(published, entry, engine):
    state = tn.load_state(published / entry["state"], rotation=entry.get("rotation"))
    env = tn.contract(state, entry["chi"], available(engine).name)
    model = tn.models.MODELS[entry["model"].split(",")[0]]()
    for value in entry["values"]:
        k, op = np.pi * np.array(value["k"]), value["operator"]
        spectrum = tn.excitations(env, model, k, op, "full", method="rpa")
        found = dict(zip(("pole", "weight"), spectrum.lowest_pole(op), strict=True))
        found |= {"s": spectrum.weights(op).sum(), "moment": spectrum.first_moments(op).sum()}
        found["susceptibility"] = spectrum.susceptibility(op)
        for name in found.keys() & value.keys():
            assert found[name] == pytest.approx(value[name], abs=entry["tolerance"]), (value, name)


def test_spin_waves_are_those_of_spinw(published, backend):
    (entry,), model = REFERENCES["spin_waves"], tn.models.triangular_j1j2(spin=1.5)
    state = tn.IPEPS(np.eye(4)[0].reshape(4, 1, 1, 1, 1), None, model.rotation, model.lattice)
    for value in entry["values"]:
        k = value["share"] * model.lattice.reciprocal_vectors[0]
        spectrum = tn.excitations(tn.contract(state, 1, backend), model, k, "Sy", method="rpa")
        expected = value["pole"], value["weight"]
        assert spectrum.lowest_pole("Sy") == pytest.approx(expected, abs=entry["tolerance"])
