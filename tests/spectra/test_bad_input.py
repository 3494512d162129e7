"""What cannot be computed is refused with its cause, and never answered with a number."""

import subprocess
import sys

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import (
    CHECKERBOARD,
    DOT,
    EAST,
    GENERIC,
    HERE,
    SZ,
    UP,
    ferromagnet,
    heisenberg,
    neel,
    skewed,
)
from tnexci import cli

MODEL, STATE = heisenberg(), tn.IPEPS(neel(), rotation="neel")


@pytest.fixture(scope="module")
def env():
    return tn.contract(STATE, 3)


@pytest.fixture(scope="module")
def spectrum(env):
    return tn.excitations(env, MODEL, GENERIC, "Sy")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[({"chi": chi}, "chi must be a whole number") for chi in (0, -4, 2.5, "8", None, True)],
        ({"state": neel()}, "state must be a tnexci.IPEPS"),
        ({"backend": "numpi"}, "Did you mean 'numpy'"),
        ({"backend": None}, "backend"),
        ({"device": "cuda"}, "'cpu' only"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"max_steps": 0}, "max_steps"),
        ({"memory": -1}, "memory"),
        ({"start": STATE}, "start must be a tnexci.Environment"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_contract(arguments, message):
    with pytest.raises(tn.InputError, match=message):
        tn.contract(**({"state": STATE, "chi": 4} | arguments))


def test_a_start_must_fit_the_state(env):
    for state in (tn.IPEPS(UP), tn.IPEPS([neel(), neel()], CHECKERBOARD)):
        with pytest.raises(tn.InputError, match="same cell and bond dimensions"):
            tn.contract(state, 4, start=env)


@pytest.mark.parametrize(
    ("operator", "sites", "message"),
    [
        ("Sq", (0, 0), "unknown operator"),
        (np.eye(3), (0, 0), "must be 2 × 2"),
        (SZ, EAST, "4 × 4"),
        ("Sz", EAST, "4 × 4"),
        ([[1, 0], [0]], EAST, "operator"),
        (np.nan * DOT, EAST, "NaN"),
        (DOT, [(0, 0), (0, 0)], "twice"),
        (DOT, [(0, 0), (2, 2)], "two rows or columns"),
        *[(SZ, sites, "sites must be") for sites in ((0.5, 0), 3, [], [(0, 0), (1,)], None)],
    ],
)
def test_expectation(env, operator, sites, message):
    with pytest.raises(tn.InputError, match=message):
        env.expectation(operator, sites)


SUMS = {
    "static_structure_factor": {"k": GENERIC, "operator": "Sy"},
    "single_mode": {"model": MODEL, "k": GENERIC, "operator": "Sy"},
    "effective_matrices": {"model": MODEL, "k": GENERIC},
    "excitations": {"model": MODEL, "k": GENERIC, "operators": "Sy"},
}
FAULTS = [
    ("env", STATE, "env must be a tnexci.Environment"),
    ("model", "j1j2", "model must be a tnexci.Model"),
    ("model", tn.models.aklt(), "physical dimension 5"),
    ("model", tn.Model({EAST: DOT, HERE: SZ}), r"state\.unfolded\(\)"),
    *[("k", k, "momentum") for k in (1.0, (1, 2, 3), (np.nan, 0), (1j, 0), None)],
    ("k", "Q", "unknown point"),
    ("solve_tolerance", 0, "solve_tolerance"),
    ("solve_tolerance", 1.0, "solve_tolerance"),
    ("memory", "2GB", "memory"),
    *[
        (name, operator, "operator")
        for name in ("operator", "operators")
        for operator in ("Sq", np.eye(3), np.full((2, 2), np.inf), [[1, 0], [0]], 3, {"Sy"})
    ],
    ("operator", None, "operator"),
    ("operators", [], "empty"),
    ("operators", ["Sy", None], "operator"),
]


@pytest.mark.parametrize(
    ("call", "name", "value", "message"),
    [
        pytest.param(call, *fault, id=f"{call}-{fault[0]}")
        for call, good in SUMS.items()
        for fault in FAULTS
        if fault[0] in good or fault[0] in ("env", "solve_tolerance", "memory")
    ],
)
def test_sums(env, call, name, value, message):
    with pytest.raises(tn.InputError, match=message):
        getattr(tn, call)(**({"env": env} | SUMS[call] | {name: value}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "ful"}, "Did you mean 'full'"),
        ({"solver": "adaptive"}, "needs the operators"),
        ({"tolerance": 2}, "tolerance"),
        ({"eta": 0}, "eta"),
        ({"window": (3, 1)}, "window"),
        ({"window": 3}, "window"),
        ({"min_columns": 0}, "min_columns"),
    ],
)
def test_options_of_excitations(env, options, message):
    with pytest.raises(tn.InputError, match=message):
        tn.excitations(env, MODEL, GENERIC, **options)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("weights", ["Sz"], "only the states that Sy can reach"),
        ("broadened", ["Sx", [1.0]], "only the states that Sy can reach"),
        ("broadened", ["Sy", [1.0], -0.1], "eta"),
        ("broadened", ["Sy", [1j]], "omega"),
        ("broadened", ["Sy", [np.nan]], "omega"),
        *[("with_rank", [rank], "rank") for rank in (0, 1.5, 10**6)],
    ],
)
def test_questions_to_a_spectrum(spectrum, method, arguments, message):
    with pytest.raises(tn.InputError, match=message):
        getattr(spectrum, method)(*arguments)


def test_an_operator_that_creates_nothing_has_no_energy():
    env = tn.contract(tn.IPEPS(UP), 1)
    with pytest.raises(tn.InputError, match="creates no state"):
        tn.single_mode(env, ferromagnet(), GENERIC, "Sz")
    with pytest.raises(tn.InputError, match="creates no state"):
        tn.excitations(env, ferromagnet(), GENERIC).lowest_pole("S+")


def test_an_unconverged_contraction_raises():
    with pytest.raises(tn.ConvergenceError, match=r"after 3 steps.*raise max_steps"):
        tn.contract(tn.IPEPS(skewed()), 8, max_steps=3)


@pytest.mark.parametrize("pattern", [[[0]], CHECKERBOARD])
def test_a_state_of_zero_norm_is_refused(pattern):
    tensor = np.zeros((2,) * 5)
    tensor[0, 0, 0, 0, 1] = 1  # the two ends of each horizontal bond never agree
    with pytest.raises(tn.ConvergenceError, match="zero norm"):
        tn.contract(tn.IPEPS([tensor] * len(pattern), pattern), 4)


def test_sums_that_diverge_raise():
    cat = np.zeros((2,) * 5)
    cat[(0,) * 5] = cat[(1,) * 5] = 1
    with (
        pytest.warns(tn.PhysicsWarning, match="cat state"),
        pytest.raises(tn.ConvergenceError, match="Correlations may not decay"),
    ):
        tn.static_structure_factor(tn.contract(tn.IPEPS(cat), 4), (0, 0), "Sz")


def test_the_library_prints_nothing(capfd):
    tn.excitations(tn.contract(STATE, 3), MODEL, "X", "Sy")
    assert capfd.readouterr() == ("", "")


def test_an_inaccurate_h_is_not_returned_in_silence():
    env = tn.contract(tn.example_state(3), chi=3)
    with pytest.warns(tn.PhysicsWarning, match="H and N have errors"):
        tn.excitations(env, tn.models.j1j2(), "X", "Sy")


def test_nothing_slow_is_imported_before_input_is_checked():
    code = "import sys, tnexci.cli; tnexci.cli.main(['energy', 'none']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "tnexci.files.load" in loaded.split()
    slow = {"scipy.linalg", "scipy.optimize", "scipy.sparse", "scipy.special", "distributed"}
    assert not (slow | {"gemmi", "spglib"}) & set(loaded.split())


def test_numbers_in_any_option_may_have_fortran_exponents():
    args = cli._parser().parse_args(["energy", "--memory", "2.5D-1"])
    assert args.memory == 0.25
