"""`blocks` in runs and commands, and what blocked jobs are expected to cost."""

import tracemalloc

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.support import blocks
from tests.support.commands import result
from tests.support.running import job
from tests.support.samples import GENERIC, lattice_sums
from tnexci.ctm.contract import stand_in
from tnexci.derivatives.footprint import charges_in
from tnexci.runs.job.description import read_job
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions
from tnexci.spectra.symmetry.detection import detect
from tnexci.tensor.blocked.storage import GATHERS

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

HEISENBERG = tn.models.j1j2()


def with_blocks(choice, momenta=("pi,0",), **state):
    return job(state=state, contraction={"blocks": choice}, spectrum={"momenta": list(momenta)})


def test_a_run_goes_on_with_the_kind_of_environment_that_it_stored(tmp_path):
    poles = []
    for first in (True, False):
        output = tmp_path / f"{first}.h5"
        tn.run(with_blocks(first), output)
        resumed = tn.run(with_blocks(not first, ["pi,0", "pi/2,0"][: 1 + first]), output)
        assert resumed.environment.blocks is first and not resumed.failures
        poles.append(resumed.spectra[0].lowest_pole("Sy").energy)
    assert poles[0] == pytest.approx(poles[1], abs=1e-6)


def test_a_run_that_insists_on_blocks_imposes_charges_or_is_refused_at_once():
    search = read_job(with_blocks(True, example=None, D=2)).ground.search
    assert search.symmetry == ["c4v", "u1"]
    assert read_job(with_blocks("auto", example=None, D=2)).ground.search.symmetry == ["c4v"]
    with pytest.raises(tn.InputError, match=r"\[contraction\].*no such zeros"):
        read_job(with_blocks(True, example=3))
    with pytest.raises(tn.InputError, match=r"\[contraction\].*blocks"):
        read_job(with_blocks("yes"))


def test_the_flag_reaches_the_contraction():
    runs = [result(f"energy --chi 6 {flag}") for flag in ("--blocks", "--no-blocks")]
    assert [run["blocks"] for run in runs] == [True, False]
    assert runs[0]["energy"] == pytest.approx(runs[1]["energy"], abs=1e-10)


def test_a_scan_of_chi_follows_blocks():
    with pytest.raises(tn.InputError, match="no such zeros"):
        tn.scan_chi(tn.example_state(3), HEISENBERG, [4], blocks=True)


@pytest.mark.slow
def test_a_ladder_keeps_its_charges_from_rung_to_rung():
    ladder = tn.scan_D(HEISENBERG, [2, 3], chi=[8, 12], blocks=True, tolerance=1e-3)
    assert [state.charges.group.moduli for state in ladder.states] == [(0,), (0,)]
    # The published states with these symmetries, SciPost Phys. 10, 012 (2021).
    assert ladder.energies[0] == pytest.approx(-0.66023, abs=1e-4) and ladder.energies[1] < -0.6646


def test_a_dry_run_expects_blocks_to_be_faster_and_smaller():
    jobs = (
        job(state={"example": 4}, contraction={"chi": 80, "blocks": x}) for x in ("auto", False)
    )
    blocked, dense = map(tn.estimate_run, jobs)
    assert blocked.seconds < dense.seconds and blocked.memory < 0.7 * dense.memory


def test_a_magnon_at_bond_dimension_seven_is_not_refused_in_eight_gib():
    state, _ = blocks.neel((0, -1, 1, 0, -1, 1, 0))
    sums = LatticeSums(stand_in(state, 98, "auto"), HEISENBERG, SumOptions(), memory=8)
    assert sums.batches.width(sums.footprint(2, charges=2)) >= 1


def test_long_indices_that_a_column_uses_once_are_not_kept(monkeypatch):
    env = tn.contract(tn.example_state(4), 10, blocks=True, tolerance=1e-6)
    sums = lattice_sums(env, HEISENBERG, 1e-3)
    row = 1.0 * (detect(env.fixed_point, HEISENBERG).charges.labels == 1)[None]
    expected, kept = sums.apply((np.pi, 0.0), row), []
    for long in (0, np.inf):
        monkeypatch.setattr("tnexci.tensor.blocked.storage._LONG", long)
        GATHERS.clear()
        np.testing.assert_array_equal(sums.apply((np.pi, 0.0), row), expected)
        kept.append(len(set(GATHERS.values())))
    assert kept[0] < 0.8 * kept[1]


@pytest.mark.slow
def test_the_memory_of_a_blocked_column_is_foreseen():
    env = tn.contract(tn.example_state(4), 32, blocks=True, tolerance=1e-6)
    sums, fixed = lattice_sums(env, HEISENBERG, 1e-7), env.fixed_point
    rows = np.random.default_rng(0).normal(size=(1, sums.length))
    rows *= detect(fixed, HEISENBERG).charges.labels == 1
    assert charges_in(rows, fixed) == 2
    GATHERS.clear()
    tracemalloc.start()
    sums.apply(GENERIC, rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == pytest.approx(sums.footprint(4, 2).of_batch(fixed.engine), rel=0.35)


@pytest.mark.slow
def test_the_memory_of_a_blocked_contraction_is_foreseen(monkeypatch):
    monkeypatch.setattr("tnexci.tensor.blocked.storage._KEPT_BYTES", 0)  # as in a large job
    (tensor,) = tn.example_state(4).tensors
    noise = np.random.default_rng(0).random(tensor.shape)  # so that no two directions are alike
    state = tn.IPEPS(tensor * (1 + 0.01 * noise), rotation="neel")
    tn.contract(state, 8, blocks=True, tolerance=0.1)  # loads the libraries
    GATHERS.clear()
    tracemalloc.start()
    tn.contract(state, 48, blocks=True, tolerance=1e-3)
    peak = tracemalloc.get_traced_memory()[1] / 2**30
    tracemalloc.stop()
    with pytest.raises(tn.InputError, match="Lower chi"):
        tn.contract(state, 48, blocks=True, memory=0.9 * peak)
    tn.contract(state, 48, blocks=True, tolerance=0.1, memory=1.5 * peak)


@pytest.mark.parametrize("case", ["neel", "paramagnet"])
def test_balancing_the_bonds_keeps_the_charges(case):
    state, _ = getattr(blocks, case)()
    scales = np.array([1, 300.0])
    tensor = np.einsum("pnesw,e,w->pnesw", state.tensors[0], scales, 1 / scales)
    env = tn.contract(tn.IPEPS(tensor, rotation=state.rotation), 8, blocks=True)
    assert env.blocks and "balanced bonds" in env.remedies
    assert env.moments() == pytest.approx(tn.contract(state, 8).moments(), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("east/0", [[0], [5]]),
        ("east/0", [[0]]),
        ("east/0", [[0.5], [1.5]]),
        ("east/0", [[0], [2**62]]),
        ("east/1", [[0], [1]]),
        ("south/0", None),
        ("physical", np.zeros((0, 1), int)),
        ("physical", [0, 1]),
        ("moduli", [3]),
        ("moduli", 0),
        ("moduli", np.zeros(0, int)),
        ("signs", [[2, 1]]),
        ("signs", [[1, 1]]),
        ("east", [1]),
    ],
)
def test_damaged_charges_are_refused(name, value, tmp_path):
    blocks.neel()[0].save(path := tmp_path / "state.h5")
    with h5py.File(path, "r+") as file:
        file["charges"].pop(name, None)
        if value is not None:
            file["charges"][name] = value
    with pytest.raises(tn.InputError, match=r"state\.h5"):
        tn.load_state(path)
