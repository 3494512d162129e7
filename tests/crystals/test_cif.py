"""CIF files as programs write them, and `tnexci inspect` on crystals."""

import re

import numpy as np
import pytest

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.crystals import bright, jarosite
from tests.support.published import other_file

CIF = """\
data_honeycomb
_chemical_formula_sum 'Co Cl3'
_cell_length_a 6.0000(12)
_cell_length_b 6.0000(12)
_cell_length_c 7.500(3)
_cell_angle_alpha 90.
_cell_angle_beta 90
_cell_angle_gamma 120.00
_symmetry_space_group_name_H-M 'P -3'
loop_
_symmetry_equiv_pos_as_xyz
x,y,z -y,x-y,z -x+y,-x,z -x,-y,-z y,-x+y,-z x-y,x,-z
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Co1 0.3333 0.6667 0.0100(4) 1.0
Cl1 0.35(1) 0.01 0.2 0.5
"""
MODEL = """\
[crystal]
cell = [3.8, 3.8, 6.5, 90, 90, 90]
space_group = "P4/mmm"
spins = [{ position = [0, 0, 0], spin = 1, ion = "Ni2+" }]
[parameters]
J = 6.0
j = 0.2
[model]
single_ion = "-j"
bonds = [
  { shell = 1, exchange = "J", biquadratic = 0.1 },
  { step = [0, 0, 1], exchange = "j" },
  { step = [3, 0, 0], exchange = 0.01 },
]
"""


def load(tmp_path, text, label="Co", encoding="utf-8"):
    (path := tmp_path / "a.cif").write_bytes(text.encode(encoding))
    return tn.load_crystal(path, [{"label": label, "spin": 1.5}])


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("0.3333 0.6667", "0.333 0.667"),
        ("0.3333 0.6667", "1/3 2/3"),
        ("_cell_", "_Cell."),
        ("'", ""),
        ("data_honeycomb", ""),
        ("_chemical.*\n", r"\g<0>\g<0>_publ_author_name Müller\n"),
        ("loop_\n_symmetry.*\n.*\n", ""),
        (r"\A", "data_powder\n_cell_length_a 6\n"),
        (" 1.0\n", " ?\n"),
    ],
)
def test_a_file_as_it_comes_gives_the_exact_crystal(tmp_path, pattern, replacement):
    crystal = load(tmp_path, re.sub(pattern, replacement, CIF), encoding="latin-1")
    assert crystal.space_group == "P -3"
    expected = np.array([[1 / 3, 2 / 3, 0.01], [2 / 3, 1 / 3, 0.99]])
    assert crystal.positions == pytest.approx(expected, abs=1e-11)
    assert crystal.vectors == pytest.approx(np.array([[6, 0, 0], [-3, 27**0.5, 0], [0, 0, 7.5]]))


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (" 1.0\n", " 0.5\n", "occupancy 0.5"),
        ("0.3333 0.6667", "0.33 0.67", "give more digits"),
        ("0.3333", "0,3333", "decimals with a point"),
        ("0.3333", "1/0", "divides by zero"),
        ("0.3333", "?", "fract_x is missing"),
        ("120.00", "90", "does not have the symmetry"),
        (" x-y,x,-z", "", "do not form a group"),
        (" -x,-y,-z.*", "", "3 of the 6 rotations"),
        (" 0.2 0.5", "", "line 13: Wrong number of values"),
        ("Co1", "Ni1", "no atom has the label 'Co'"),
        ("_cell_length_a.*\n", r"\g<0>_cell_length_a 7\n", "duplicate tag"),
        (r"(?s)data_(.*)", r"data_a\1data_b\1", "2 structures"),
        (r"\Z", "Co2 0 0 0 1\n" * 300, "more than 256 sites"),
        (r"\Z", "O 0 0 0 1\n" * 20_000, "more than 20000 rows"),
    ],
    ids=lambda x: x[:20],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, pattern, replacement, cause):
    with pytest.raises(tn.InputError, match=f"a.cif: .*{cause}"):
        load(tmp_path, re.sub(pattern, replacement, CIF))


def test_a_site_that_is_nearly_full_is_taken_as_full(tmp_path):
    with pytest.warns(tn.PhysicsWarning, match="occupancy 0.97"):
        assert len(load(tmp_path, CIF.replace(" 1.0\n", " 0.97(1)\n")).positions) == 2


def test_a_hexagonal_crystal_in_a_rectangular_cell_keeps_its_symmetry():
    turns = ["x,y", "-1/2x-3/2y,1/2x-1/2y", "-1/2x+3/2y,-1/2x-1/2y"]
    operations = [f"{x.replace(',', f'{c},')}{c},z" for x in turns for c in ("", "+1/2")]
    site = {"position": [0, 0, 0], "spin": 0.5}
    crystal = tn.Crystal([4, 6.9282, 7, 90, 90, 90], [site], operations)
    model = tn.spin_model(bonds=[{"step": [1, 0, 0], "exchange": -1}], lattice=crystal)
    assert bright(tn.spin_waves(model, [("2/3", 0, 0)])[0])[0] == pytest.approx([4.5])


def test_the_jarosite_has_its_bands_from_its_file():
    """The values are those of an independent spin-wave code, at Γ, K and M."""
    crystal = tn.load_crystal(other_file("jarosite/KFe3J.cif"), [{"label": "Fe", "spin": 2.5}])
    bands = [
        [1.70702, 6.80382, 6.91899],
        [9.44615, 18.9228, 19.06297],
        [8.68696, 18.03188, 18.20437],
    ]
    spectra = tn.spin_waves(jarosite(crystal), [(0, 0, 0), (1 / 3, 1 / 3, 0), (0.5, 0, 0)])
    assert np.array([x.energies[:3] for x in spectra]) == pytest.approx(np.array(bands), abs=2e-5)


def test_inspect_lists_what_symmetry_allows_in_a_cif_file(tmp_path):
    (path := tmp_path / "a.txt").write_text(CIF)
    about = result(f"inspect {path} --shells 2 --plot {tmp_path}/a.png")
    assert (tmp_path / "a.png").stat().st_size
    first, second = about["bonds"]
    assert (first["length"], first["count"]) == (pytest.approx(np.hypot(12**0.5, 0.15)), 3)
    assert first["allowed"].endswith("dm = [0, 0, 0]")  # its middle is a centre of inversion
    assert (second["length"], second["count"]) == (pytest.approx(6), 6)
    assert second["allowed"].endswith("dm = [G, H, I]")
    assert "has no couplings" in tnexci(f"energy --model {path}").err
    text = tnexci(f"inspect {path} --spins Co1=2").out
    assert "[[A, 0, 0], [0, A, 0], [0, 0, B]]" in text
    assert "B20 = A, B40 = C, B43 = D, B4-3 = E\n" in text


def test_inspect_says_when_the_shells_rest_on_a_guess_of_the_magnetic_atoms(tmp_path):
    (path := tmp_path / "a.cif").write_text(CIF + "V1 0 0 0.5 1.0\n")
    assert "that Co and V are magnetic" in tnexci(f"inspect {path}").out
    assert "guessed" not in tnexci(f"inspect {path} --spins Co").out


def test_inspect_shows_a_crystal_s_couplings_and_its_layer(tmp_path):
    (path := tmp_path / "model.toml").write_text(MODEL)
    about = result(f"inspect {path} --set J=5,j=0.3 --shells 2")
    assert about["parameters"] == {"J": 5, "j": 0.3}
    assert about["sites"][0]["couplings"] == pytest.approx({"single_ion": -0.3})
    couplings = [{"exchange": 5, "biquadratic": 0.1}, {}, {"exchange": 0.3}, {"exchange": 0.01}]
    assert [x["couplings"] for x in about["bonds"]] == list(map(pytest.approx, couplings))
    assert about["bonds"][0]["allowed"].startswith("exchange = [[A, 0, 0], [0, B, 0], [0, 0, C]]")
    assert about["layers"].startswith("in the plane (0, 0, 1)")
    lengths = sorted(np.linalg.norm(x["step"]) for x in about["outer_bonds"])
    assert lengths == pytest.approx([6.5, 11.4, 11.4])
    assert "not layered" in tnexci(f"inspect {path} --set j=6").out


@pytest.mark.parametrize(
    ("model", "shown"),
    [
        ("bonds = [{shell = 1, exchange = 1}, {step = [4, 0], exchange = 0.1}]", "1 of length 4"),
        ('lattice = "kagome"\nspin = 2.5\nbonds = [{shell = 1, exchange = 1}]', "no network fits"),
    ],
)
def test_inspect_takes_a_lattice_that_a_network_cannot_hold(tmp_path, model, shown):
    (path := tmp_path / "model.toml").write_text(f"[model]\n{model}")
    status, text, _ = tnexci(f"inspect {path}")
    assert (status, shown in text, "exchange = 1\n" in text) == (0, True, True)
