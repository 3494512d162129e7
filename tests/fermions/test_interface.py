"""Every public name gives the right answer for fermions, or refuses them and says so.

The t-J model's Néel product state has closed forms: a hole or a flipped spin costs 2J, and the RPA
is spin-wave theory.
"""

import pickle
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.paths import ROOT

J, K = 0.4, (0.9, 0.4)
MODEL = tn.models.t_j(j=J)
SITES = [np.eye(3)[n].reshape(3, 1, 1, 1, 1) for n in (1, 2)]
NEEL = tn.IPEPS(SITES, [[0, 1], [1, 0]], lattice=MODEL.lattice)
EMPTY = tn.models.spinless(mu=-9)
NEUTRONS = tn.neutron.Experiment(length=4, fwhm=0.1)
PROBE = tn.Probe({((0, 0),): np.eye(3)})
MAGNON = 2 * J * np.sqrt(1 - np.cos(K).sum() ** 2 / 4)
SPINS_ONLY, NO_RPA = "for spins only", "use method='variational'"

# What makes or holds spins alone, or cannot tell fermions from spins.
UNAFFECTED = (
    "ConvergenceError InputError PhysicsWarning Crystal load_crystal example_state spin_matrices "
    "Fit load_fit Sweep plots.fit plots.sweep neutron.Peaks neutron.Poles"
)
# Tested on fermions by the other files of this folder.
ELSEWHERE = (
    "effective_matrices fermion_model GroundState IPEPS Ladder Lattice load_model load_result "
    "files.load_state Result plots.bands plots.constant_energy plots.dispersion "
    "plots.structure_factor"
)


def job(state=NEEL, **spectrum):
    return {"model": MODEL, "state": state, "spectrum": {"momenta": [K], **spectrum}}


def solve(x, operators="c_up", **options):
    return tn.excitations(x.env, MODEL, K, operators, **options)


def pole(x, operator="c_up", **options):
    return solve(x, operator, **options).lowest_pole(operator).energy


def drawn(plot, *given, **options):
    return plot(*given, **options, ax=Figure().add_subplot())


def command(line):
    """A refusal is raised, as the library would."""
    if (outcome := tnexci(line)).status:
        raise tn.InputError(outcome.err)


def slow(*case):
    return *case, pytest.mark.slow


def _marked(name, use, expected, *marks):
    return pytest.param(name, use, expected, marks=marks, id=name)


# The name, a use of it, and the value or the refusal that must follow.
CASES = [
    ("contract blocks", lambda x: tn.contract(NEEL, 1, blocks=False), "blocked"),
    ("contract auto", lambda x: tn.contract(NEEL, "auto", start=x.env).energy(MODEL), -J),
    ("Environment moments", lambda x: x.env.moments((1, 0))[0], [0, 0, -0.5]),
    ("Environment length", lambda x: x.env.correlation_length(), 0),
    ("Model pickled", lambda x: x.env.energy(pickle.loads(pickle.dumps(MODEL))), -J),
    (
        "Model rotation",
        lambda x: tn.Model(PROBE.tables[0], NEEL.lattice, rotation="neel"),
        SPINS_ONLY,
    ),
    ("Spiral", lambda x: tn.IPEPS(SITES[0], None, tn.Spiral((1, 0)), NEEL.lattice), SPINS_ONLY),
    ("spin_model", lambda x: tn.spin_model({1: 1}, lattice=NEEL.lattice), SPINS_ONLY),
    ("load_state", lambda x: tn.load_state("neel.h5", rotation="neel"), SPINS_ONLY),
    ("files.describe", lambda x: tn.files.describe("neel.h5")["particles"] == "t-j", True),
    ("files.save_peps_torch", lambda x: tn.files.save_peps_torch(NEEL, "a.json"), SPINS_ONLY),
    ("optimize rotation", lambda x: tn.optimize(MODEL, 2, rotation="neel"), SPINS_ONLY),
    ("optimize c4v", lambda x: tn.optimize(MODEL, 2, symmetry="c4v"), SPINS_ONLY),
    ("optimize charges", lambda x: tn.optimize(MODEL, 1, symmetry="u1", charges=[0]), SPINS_ONLY),
    ("optimize spins", lambda x: tn.optimize(MODEL, 2, start=tn.example_state()), "hold 'spins'"),
    slow(
        "optimize auto", lambda x: tn.optimize(MODEL, 1, pattern="auto", dtype=complex).energy, -J
    ),
    slow(
        "optimize start",
        lambda x: tn.optimize(MODEL, 1, start="neel.h5", checkpoint="c.h5").energy,
        -J,
    ),
    ("excitations rpa", lambda x: solve(x, method="rpa"), NO_RPA),
    ("excitations sector", lambda x: solve(x, "Sx", sector=1), SPINS_ONLY),
    ("excitations symmetrize", lambda x: solve(x, "Sx", symmetrize=True), SPINS_ONLY),
    slow("excitations magnon", lambda x: pole(x, "Sx", method="rpa"), MAGNON),
    slow("excitations adaptive", lambda x: pole(x, solver="adaptive", checkpoint="columns"), 2 * J),
    slow("excitations frozen", lambda x: pole(x, scheme="frozen", symmetry=False), 2 * J),
    ("Spectrum weights", lambda x: x.spectrum.first_moments("c_up").sum(), J),
    ("Spectrum static", lambda x: x.spectrum.structure_factor("cdag_up"), 0),
    ("Spectrum curve", lambda x: x.spectrum.broadened("c_up", [2 * J], 0.1), [5 / np.pi]),
    ("Spectrum response", lambda x: x.spectrum.susceptibility("Sx"), 0.25 / J),
    ("Spectrum odd response", lambda x: x.spectrum.susceptibility("c_up"), "no susceptibility"),
    ("Spectrum sectors", lambda x: x.spectrum.sectors is None, True),
    slow("Spectrum rpa", lambda x: solve(x, None, method="rpa").weights("c_up"), NO_RPA),
    ("single_mode", lambda x: tn.single_mode(x.env, MODEL, K, "c_up"), (2 * J, 0.5)),
    ("static_structure_factor", lambda x: tn.static_structure_factor(x.env, K, "Sx"), 0.25),
    slow("goldstone_velocity", lambda x: tn.goldstone_velocity(x.env, MODEL, "M"), 2**0.5 * J),
    ("ChiScan", lambda x: tn.scan_chi(NEEL, MODEL, [1, 2]).energies, [-J, -J]),
    slow("scan_chi", lambda x: tn.scan_chi(NEEL, MODEL, [1, 2], K).spectra[1].energies[0], 2 * J),
    ("scan_D", lambda x: tn.scan_D(MODEL, [4, 5], K, "c_up", method="rpa"), NO_RPA),
    ("Probe", lambda x: solve(x, PROBE), SPINS_ONLY),
    ("probes.dimer", lambda x: tn.probes.dimer(MODEL), SPINS_ONLY),
    ("probes.raman", lambda x: tn.probes.raman(MODEL, (1, 0), (1, 0)), SPINS_ONLY),
    ("spin_waves", lambda x: tn.spin_waves(MODEL, [K]), SPINS_ONLY),
    ("sweep", lambda x: tn.sweep(job({"D": 1}) | {"sweep": {"j": [1]}}, "s.h5"), SPINS_ONLY),
    ("fit", lambda x: tn.fit({"model": MODEL, "fit": {"vary": ["j"]}}, "f.h5"), SPINS_ONLY),
    # A run refuses before its search, which at this D would not end.
    ("run rpa", lambda x: tn.run(job({"D": 5}, method="rpa", operators="c_up"), "r.h5"), NO_RPA),
    ("run symmetrize", lambda x: tn.run(job({"D": 5}, symmetrize=True), "r.h5"), SPINS_ONLY),
    ("run svd", lambda x: tn.run(job({"D": 5}, scheme="svd"), "r.h5"), SPINS_ONLY),
    ("run probe", lambda x: tn.run(job({"D": 5}, operators=[PROBE]), "r.h5"), SPINS_ONLY),
    ("run c4v", lambda x: tn.run(job({"D": 5, "symmetry": "c4v"}), "r.h5"), SPINS_ONLY),
    ("run neutron", lambda x: tn.run(job({"D": 5}) | {"neutron": NEUTRONS}, "r.h5"), SPINS_ONLY),
    ("estimate_run", lambda x: tn.estimate_run(job(method="spin-waves")), SPINS_ONLY),
    slow(
        "run dispersion",
        lambda x: tn.run(job(), "d.h5").dispersion(*np.divide(K, 2 * np.pi), 0),
        SPINS_ONLY,
    ),
    ("neutron.Experiment poles", lambda x: NEUTRONS.poles(x.spectrum), SPINS_ONLY),
    ("neutron.Experiment intensity", lambda x: NEUTRONS.intensity(x.spectrum), SPINS_ONLY),
    ("neutron.Experiment tensor", lambda x: NEUTRONS.tensor(x.spectrum), SPINS_ONLY),
    ("neutron.Experiment bragg", lambda x: NEUTRONS.bragg(x.env, 2), SPINS_ONLY),
    ("plots.cuts", lambda x: drawn(tn.plots.cuts, x.spectrum, neutron=NEUTRONS), SPINS_ONLY),
    ("plots.powder", lambda x: drawn(tn.plots.powder, x.spectrum, neutron=NEUTRONS), SPINS_ONLY),
    (
        "plots.basis_size",
        lambda x: drawn(tn.plots.basis_size, x.spectrum).collections[0].get_offsets()[0, 1],
        2 * J,
    ),
    slow(
        "plots.chi_scan",
        lambda x: (
            drawn(tn.plots.chi_scan, tn.scan_chi(NEEL, MODEL, [1, 2], K, "c_up"))
            .lines[0]
            .get_ydata()[0]
        ),
        2 * J,
    ),
    (
        "plots.lattice",
        lambda x: drawn(tn.plots.lattice, tn.Model(PROBE.tables[0], NEEL.lattice)),
        "only matrices",
    ),
    slow(
        "plots.ladder",
        lambda x: (
            drawn(tn.plots.ladder, tn.scan_D(EMPTY, [1, 2], K, "cdag", chi=4), "pole")
            .lines[0]
            .get_ydata()[1]
        ),
        9 - 2 * np.cos(K).sum(),
    ),
    ("tnexci convert", lambda x: command("convert neel.h5 a.json"), SPINS_ONLY),
    ("tnexci convert bare", lambda x: command("convert neel.h5 a.h5 --bare"), SPINS_ONLY),
    slow(
        "tnexci sma",
        lambda x: result("sma neel.h5 --model t_j --k X --operator c_up")["results"][0]["energy"],
        2 * J,
    ),
    slow(
        "tnexci spectrum",
        lambda x: result("spectrum neel.h5 --model t_j --k X")["spectra"][0]["lowest_pole"]["c_up"][
            "energy"
        ],
        2 * J,
    ),
    slow(
        "tnexci structure-factor",
        lambda x: result("structure-factor neel.h5 --k X")["results"][0]["structure_factor"],
        0.5,
    ),
    slow(
        "tnexci energy", lambda x: result("energy neel.h5 --model t_j")["occupations"]["density"], 1
    ),
]


class Solved:
    def __init__(self):
        self.env = tn.contract(NEEL, 1)
        self.spectrum = tn.excitations(self.env, MODEL, K)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("fermions"))
        NEEL.save("neel.h5")
        yield Solved()


@pytest.mark.parametrize(("name", "use", "expected"), [_marked(*case) for case in CASES])
def test_it_is_right_for_fermions_or_refuses_them(solved, name, use, expected):
    if isinstance(expected, str):
        with pytest.raises(tn.InputError, match=expected):
            use(solved)
    else:
        assert use(solved) == pytest.approx(expected, rel=1e-4, abs=1e-9)


def test_no_public_name_is_left_out():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    public = {name for name in re.findall(r"(?m)^### tn\.(\S+)", text) if "models." not in name}
    covered = {name.split()[0] for name, *_ in CASES} | {*UNAFFECTED.split(), *ELSEWHERE.split()}
    assert public - covered == set()
