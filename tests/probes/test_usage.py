"""Ready-made probes, and probes in run files, results, commands and plots."""

import csv
import re
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.paths import ROOT
from tests.support.samples import DOT, EAST, HERE, SOUTH, SX, SY, SZ, UP, noise
from tnexci.probes.file import as_table, parse_probe, read_probe

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

MODEL = tn.models.j1j2()
B1G = tn.Probe({EAST: DOT, SOUTH: -DOT}, name="B1g")
FLIP = tn.Probe({EAST: np.kron(SY, SZ), SOUTH: np.kron(SX, SZ)}, name="flip")
FERROMAGNET = {"model": tn.spin_model({1: -1.0}, field=(0, 0, 0.3)), "state": tn.IPEPS(UP)}


def in_units_of_dot(probe):
    """Each bond's step, and its multiple of S·S."""
    (table,) = probe.tables
    for matrix in table.values():
        np.testing.assert_allclose(matrix, 4 * matrix[0, 0] * DOT, atol=1e-12)
    return {far[:2]: 4 * matrix[0, 0] for (_, far), matrix in table.items()}


@pytest.mark.parametrize(
    ("incoming", "outgoing", "expected"),
    [
        ((1, 1), (1, -1), {(1, 0): 1, (0, 1): -1}),
        ((1, 0), (0, 1), {(1, 1): 0.3, (1, -1): -0.3}),
        ((1, 1j), (1, 1j), {(1, 0): 1, (0, 1): 1, (1, 1): 0.6, (1, -1): 0.6}),
        ((1, 1j), (1, -1j), {(1, 0): 1, (0, 1): -1, (1, 1): 0.6j, (1, -1): -0.6j}),
    ],
    ids=["B1g", "B2g", "A1g", "B1g + i B2g"],
)
def test_polarisations_pick_the_symmetry_channels_of_the_square_lattice(
    incoming, outgoing, expected
):
    probe = tn.probes.raman(tn.models.j1j2(j2=0.3), incoming, outgoing)
    assert in_units_of_dot(probe) == pytest.approx(expected)


def test_light_on_dimers_that_point_two_ways():
    """In x, y polarisation the two kinds of dimer have opposite signs, and so do their probes."""
    probe = tn.probes.raman(tn.models.shastry_sutherland(), (1, 0), (0, 1))
    assert probe.pattern == ((0, 1), (1, 0))
    for table, sign in zip(probe.tables, (1, -1), strict=True):
        np.testing.assert_allclose(table[(0, 0, 0), (0, 0, 1)], sign * DOT, atol=1e-12)


@pytest.mark.parametrize(("lattice", "count"), [("triangular", 3), ("honeycomb", 3), ("kagome", 6)])
def test_the_dimer_probe_has_every_nearest_neighbour(lattice, count):
    (table,) = tn.probes.dimer(tn.spin_model({1: 2.0}, lattice=lattice)).tables
    np.testing.assert_allclose(list(table.values()), [DOT] * count, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tn.Probe({}), "at least one term"),
        (lambda: tn.Probe(DOT), "must map tuples of sites"),
        (lambda: tn.Probe({(0, 0): SZ}), "needs a tuple of sites"),
        (lambda: tn.Probe({((0, 0), (3, 0)): DOT}), "reaches too far"),
        (lambda: tn.Probe({EAST: DOT * np.nan}), "must be finite"),
        (lambda: tn.Probe([{EAST: DOT}, {EAST: DOT}]), "need a pattern"),
        (lambda: tn.Probe({EAST: DOT}, name="sy"), "cannot be called"),
        (lambda: tn.Probe({EAST: DOT}, name=3), "name is a text"),
        (lambda: tn.probes.raman(MODEL, (1, 0), (0, 1)), "no bond of this model"),
        (lambda: tn.probes.raman(MODEL, (0, 0), (0, 1)), "incoming is a direction"),
        (lambda: tn.probes.dimer(MODEL, shell=1, step=(1, 0)), "give one of"),
    ],
)
def test_a_bad_probe_is_refused(make, message):
    with pytest.raises(tn.InputError, match=message):
        make()


def test_a_spectrum_says_what_to_do_for_what_it_does_not_hold():
    env, model = tn.contract(FERROMAGNET["state"], 1), FERROMAGNET["model"]
    for operators in (None, "Sy", B1G):
        with pytest.raises(tn.InputError, match="put it among the `operators`"):
            tn.excitations(env, model, "X", operators).weights(FLIP)
    with pytest.raises(tn.InputError, match="only the states that flip"):
        tn.excitations(env, model, "X", FLIP).weights("Sy")
    with pytest.raises(tn.InputError, match="not a probe"):
        tn.static_structure_factor(env, "X", FLIP)
    with pytest.raises(tn.InputError, match="must be 2 × 2"):
        tn.excitations(env, model, "X", tn.Probe({HERE: DOT}))
    with pytest.raises(tn.InputError, match="two of the operators are called flip"):
        tn.excitations(env, model, "X", [FLIP, tn.Probe({EAST: DOT}, "Flip")])


def test_a_table_holds_any_probe_exactly():
    terms = [{EAST: noise((4, 4), 0)}, {}, {HERE: SZ, SOUTH: DOT}]
    probe = tn.Probe(terms, "mixed", pattern=[[0, 1, 2]])
    back = read_probe(as_table(probe), MODEL)
    assert (back.name, back.pattern) == ("mixed", ((0, 1, 2),))
    np.testing.assert_equal(back.tables, tuple(terms))


def test_every_way_to_write_a_probe_gives_the_same_terms(tmp_path):
    bonds = "bonds = [{step = [1, 0], exchange = 1}, {step = [0, 1], exchange = -1}]"
    (file := tmp_path / "b1g.toml").write_text(bonds)
    for text in ("raman:1,1:1,-1", "B=Raman:(1, i):(1, -1j)", str(file)):
        assert in_units_of_dot(parse_probe(text, MODEL)) == pytest.approx({(1, 0): 1, (0, 1): -1})
    assert in_units_of_dot(parse_probe("dimer:0,1", MODEL)) == pytest.approx({(0, 1): 1})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-i", -1j),
        ("1e-3i", 1e-3j),
        ("(1+2)i", 3j),
        ("1+2i", 1 + 2j),
        ("0.5+i", 0.5 + 1j),
        ("0.5 - 0.866j", 0.5 - 0.866j),
        ("1/2+sqrt(3)/2*i", np.exp(1j * np.pi / 3)),
    ],
)
def test_a_polarisation_in_text_keeps_its_real_and_imaginary_parts(text, value):
    probe = read_probe({"probe": "raman", "incoming": [text, 1], "outgoing": [1, 1]}, MODEL)
    assert in_units_of_dot(probe) == pytest.approx({(1, 0): value, (0, 1): 1})


def test_any_wrong_value_in_a_table_is_refused_clearly():
    term = {"sites": [[0, 0]], "matrix": [[0, 1], [0, 0]], "imaginary": [[0, 1], [0, 0]], "set": 0}
    tables = [
        {"probe": "raman", "incoming": [1, 1], "outgoing": [1, -1], "name": "a"},
        {"probe": "dimer", "step": [1, 0]},
        {"bonds": [{"shell": 1, "exchange": 1}]},
        {"terms": [term], "pattern": [[0]]},
    ]
    for wrong in (-1.5, True, [], [[]], ["x,y"], [[[1.5]]], {"a": 1}, "x,y"):
        changed = [table | {key: wrong} for table in tables for key in table]
        for table in (*changed, *({"terms": [term | {key: wrong}]} for key in term)):
            with pytest.raises(tn.InputError):
                read_probe(table, MODEL)


@pytest.mark.parametrize("method", ["variational", "rpa"])
def test_a_result_keeps_its_probes(tmp_path, method):
    """A magnon of the ferromagnet takes half of the amplitude at the first end of each bond."""
    spectrum = {"path": ["G", "X", "M"], "points": 3, "operators": ["Sy", FLIP], "method": method}
    tn.run(FERROMAGNET | {"spectrum": spectrum}, tmp_path / "r.h5")
    loaded = tn.load_result(tmp_path / "r.h5")
    expected = [abs(1j * np.exp(0.5j * x) + np.exp(0.5j * y)) ** 2 / 16 for x, y in loaded.momenta]
    for key in (FLIP, "flip", loaded.operators[1], tn.Probe(FLIP.tables[0])):
        np.testing.assert_allclose(
            [s.weights(key).sum() for s in loaded.spectra], expected, atol=1e-12
        )
    loaded.to_csv(tmp_path / "poles.csv")
    with (tmp_path / "poles.csv").open(encoding="utf-8") as stream:
        weights = [float(row["weight_flip"]) for row in csv.DictReader(stream)]
    np.testing.assert_allclose(weights, expected, atol=1e-12)
    for plot in (tn.plots.bands, tn.plots.cuts):
        assert plot(loaded, "flip", ax=Figure().add_subplot()).has_data()
    assert tnexci(f"plot {tmp_path}/r.h5 --operator flip --output {tmp_path}/b.svg").status == 0
    assert "flip" in tnexci(f"plot {tmp_path}/r.h5 --operator flop --output {tmp_path}/a.svg").err


def test_a_run_does_not_go_on_with_another_probe_of_the_same_name(tmp_path):
    def job(probe):
        return FERROMAGNET | {"spectrum": {"momenta": ["X"], "operators": probe}}

    tn.run(job(FLIP), tmp_path / "r.h5")
    assert tn.estimate_run(job(as_table(FLIP)), tmp_path / "r.h5").done == 1
    with pytest.raises(tn.InputError, match="operators"):
        tn.run(job(tn.Probe({EAST: DOT}, "flip")), tmp_path / "r.h5")


def test_a_map_does_not_repeat_a_probe_whose_bonds_change_phase(tmp_path):
    east = tn.Probe({EAST: np.kron(SY, SZ)})
    spectrum = {"grid": 2, "operators": [FLIP, east]}
    found = tn.run(FERROMAGNET | {"spectrum": spectrum}, tmp_path / "r.h5")
    for probe, has_gaps in ((FLIP, True), (east, False)):
        ax = tn.plots.constant_energy(found, probe, energy=2.0, ax=Figure().add_subplot())
        assert np.ma.masked_invalid(ax.collections[0].get_array()).mask.any() == has_gaps


def test_the_manuals_run_file_and_the_command_agree(tmp_path):
    page = (ROOT / "docs" / "probes.md").read_text(encoding="utf-8")
    job = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    (spectrum,) = tn.run(job | {"contraction": {"chi": 4}}, tmp_path / "r.h5").spectra
    (record,) = result("spectrum --k G --chi 4 --probe B1g=raman:1,1:1,-1")["spectra"]
    assert list(record["weights"]) == ["B1g"]
    pole = spectrum.lowest_pole("B1g")._asdict()
    assert record["lowest_pole"]["B1g"] == pytest.approx(pole, rel=1e-4)
    scan = result("scan --chi 4 --k G --probe raman:1,1:1,-1")["lowest_poles"]["raman"]
    assert scan["energies"] == pytest.approx([pole["energy"]], rel=1e-4)
