"""Our own format, and what holds for every format: states survive, and damage is reported."""

import contextlib
import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.files.test_binary import save, save_varipeps
from tests.support.paths import RELEASES
from tnexci.errors import InputError
from tnexci.files import describe, load_state, save_peps_torch
from tnexci.support import writing
from tnexci.system import state_file
from tnexci.system.cell import entry
from tnexci.system.frame import Spiral
from tnexci.system.lattice import LATTICES, Lattice
from tnexci.system.state import IPEPS

VERSION_1 = RELEASES / "0a06804" / "state.h5"
TENSOR = np.arange(1.0, 33).reshape(2, 2, 2, 2, 2)
PATTERNS = [
    [[0]],
    [[1, 0]],
    [[0], [1]],
    [[0, 1], [1, 0]],
    [[0, 1], [1, 1]],
    [[0, 1, 2], [2, 0, 1], [1, 2, 0]],
    [[0, 1, 2, 3], [4, 5, 6, 7]],
    [[0, 1, 2, 3], [2, 3, 0, 1]],
]

seeded = settings(
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@st.composite
def states(draw, plain=False):
    pattern = draw(st.sampled_from(PATTERNS))
    across, down = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    tensors = []
    for _ in range(np.max(pattern) + 1):
        real, imaginary = rng.normal(size=(2, 4, down, across, down, across))
        tensor = (real + 1j * imaginary if draw(st.booleans()) else real) * (real > -0.5)
        tensor.flat[0] = 1
        tensors.append(tensor * 10.0 ** draw(st.integers(-200, 200)))
    if plain:
        return IPEPS(tensors, pattern)
    angles = st.floats(-7, 7)
    spirals = st.builds(Spiral, st.tuples(angles, angles), st.sampled_from("xyz"))
    lattices = st.sampled_from([name for name in LATTICES if LATTICES[name].spin_count <= 2])
    return IPEPS(tensors, pattern, draw(st.none() | spirals), draw(lattices))


def assert_identical(a, b):
    assert (a.pattern, a.rotation, a.lattice) == (b.pattern, b.rotation, b.lattice)
    assert (a.lattice.name, a.lattice.points) == (b.lattice.name, b.lattice.points)
    for first, second in zip(a.tensors, b.tensors, strict=True):
        np.testing.assert_array_equal(first, second, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


@seeded
@given(states())
def test_every_state_survives_our_format(path, state):
    state.save(path)
    assert_identical(load_state(path), state)
    assert_identical(load_state(path, state.pattern, state.rotation, state.lattice), state)


@seeded
@given(states(plain=True))
def test_every_state_survives_peps_torch_json(path, state):
    save_peps_torch(state, path)
    loaded = load_state(path)
    assert loaded.cell == state.cell
    for at in np.ndindex(4, 4):
        assert np.array_equal(*(s.tensors[entry(s.pattern, *at)] for s in (state, loaded)))


def test_a_state_embeds_in_a_group(path):
    state = IPEPS(TENSOR, rotation="neel")
    with h5py.File(path, "w") as file:
        state_file.write_state(state, file.create_group("run/state"))
        assert_identical(IPEPS(*state_file.read_state(file["run/state"])), state)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("version", 4, "upgrade"), ("legs", "puldr", "legs"), ("format", "other", "'other'")],
)
def test_another_version_or_kind_is_refused(path, name, value, message):
    IPEPS(TENSOR).save(path)
    with h5py.File(path, "a") as file:
        file.attrs[name] = value
    with pytest.raises(InputError, match=message):
        load_state(path)


def test_links_are_not_followed(path):
    IPEPS(TENSOR).save(path)
    with h5py.File(path, "a") as file:
        del file["tensors"]
        file["tensors"] = h5py.ExternalLink(VERSION_1, "tensors")
    with pytest.raises(InputError, match="is a link"):
        load_state(path)


@pytest.mark.parametrize(
    ("rotation", "arguments"),
    [
        (None, {"rotation": "neel"}),
        ("neel", {"rotation": Spiral((np.pi, 0))}),
        ("neel", {"rotation": Spiral((np.pi, np.pi), "x")}),
        (None, {"pattern": [[0, 1]]}),
        (None, {"pattern": [[1, 0], [0, 1]]}),
        (None, {"lattice": "triangular"}),
        (None, {"lattice": "honeycomb"}),
    ],
)
def test_arguments_that_contradict_the_file_are_refused(path, rotation, arguments):
    IPEPS([TENSOR, -TENSOR], [[0, 1], [1, 0]], rotation).save(path)
    load_state(path, [[0, 1, 0, 1], [1, 0, 1, 0]], rotation, "Square")
    with pytest.raises(InputError, match="records"):
        load_state(path, **arguments)


def test_an_interrupted_write_leaves_the_old_file(path):
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), writing.atomic_write(path) as draft:
        draft.write_text("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_is_an_error_and_no_crash(path):
    pytest.importorskip("resource")
    program = (
        "import resource, sys, tnexci\n"
        "state = tnexci.example_state(3)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))\n"
        "try: state.save(sys.argv[1])\n"
        "except OSError as error: print(error.filename)"
    )
    ran = subprocess.run(
        [sys.executable, "-B", "-c", program, path], capture_output=True, text=True
    )
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, f"{path}\n", "")
    assert not list(path.parent.iterdir())


def test_an_impossible_destination_is_named(tmp_path):
    for target, message in [(tmp_path, "is a directory"), (tmp_path / "a/b", "does not exist")]:
        with pytest.raises(InputError, match=message):
            IPEPS(TENSOR).save(target)


damage = st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 1, 1, 8, 10**6]), st.binary(max_size=2))


def damaged(data, where, length, patch):
    start = int(where * len(data))
    return data[:start] + patch + data[start + length :]


@settings(seeded, max_examples=150)
@given(damage)
def test_damage_to_our_format_is_never_misread(path, change):
    path.write_bytes(damaged(VERSION_1.read_bytes(), *change))
    with contextlib.suppress(InputError):
        assert_identical(load_state(path), load_state(VERSION_1))


def write_npy(state, path):
    save(path, np.einsum("pnesw->wspen", state.tensors[0]))
    return {"legs": "ldpru"}


def write_ad_peps(state, path, writer=np.savez):
    save(path, writer=writer, v=np.einsum("tpnesw->tpenws", state.tensors).ravel())
    return {"pattern": state.pattern}


def write_varipeps(state, path):
    save_varipeps(path, state.tensors, state.pattern)
    return {}


def write_json(state, path, spelling, **more):
    """peps-torch JSON, with each tensor as `spelling` gives it for the legs in that order."""
    nodes = [
        {"siteId": n, **spelling(np.einsum("pnesw->pnwse", tensor))}
        for n, tensor in enumerate(state.tensors)
    ]
    places = [
        {"siteId": n, "x": x, "y": y} for y, r in enumerate(state.pattern) for x, n in enumerate(r)
    ]
    key = "coeffs" if more else "sites"
    path.write_text(json.dumps({"map": places, key: nodes, **more}))
    return {"pattern": state.pattern}


def flat(tensor):
    return {"format": "1D", "dims": tensor.shape, "data": [str(x) for x in tensor.flat]}


def blocks(tensor):
    """One block for each physical state, highest charge first."""
    parts = [
        flat(part[None]) | {"charges": [len(tensor) - 1 - 2 * n, 0, 0, 0, 0]}
        for n, part in enumerate(tensor)
    ]
    return {"format": "abelian", "nsym": 1, "signature": [1, 1, 1, -1, -1], "blocks": parts}


def write_coefficients(state, path):
    shape = np.einsum("pnesw->pnwse", state.tensors[0]).shape
    basis = [{"dims": shape, "entries": [" ".join(map(str, (*at, 1)))]} for at in np.ndindex(shape)]
    return write_json(state, path, lambda tensor: flat(tensor.ravel()), elem_tensors=basis)


WRITERS = {
    "npy": write_npy,
    "ad-peps": write_ad_peps,
    "ad-peps, compressed": lambda *given: write_ad_peps(*given, np.savez_compressed),
    "variPEPS": write_varipeps,
    "1D": lambda *given: write_json(*given, flat),
    "abelian": lambda *given: write_json(*given, blocks),
    "coefficients": write_coefficients,
}


@pytest.mark.parametrize("kind", WRITERS)
@settings(seeded, max_examples=15)
@given(state=states(plain=True))
def test_every_state_survives_the_formats_that_are_only_read(path, kind, state):
    # JSON numbers its tensors as they appear. A .npy holds one, and ad-peps has one D.
    order = list(dict.fromkeys(np.ravel(state.pattern)))[: 1 if kind == "npy" else None]
    pattern = [[0]] if kind == "npy" else [list(map(order.index, row)) for row in state.pattern]
    cut = slice(min(state.tensors[0].shape[1:]) if "ad-peps" in kind else None)
    state = IPEPS([state.tensors[n][:, cut, cut, cut, cut] for n in order], pattern)
    assert_identical(load_state(path, **WRITERS[kind](state, path)), state)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [*WRITERS, "entries"])
@settings(seeded, max_examples=80)
@given(change=damage)
def test_a_damaged_file_raises_only_input_errors(path, kind, change):
    state = IPEPS(TENSOR if "ad-peps" in kind else TENSOR[:, :1, :, :1] * 1j)
    arguments = WRITERS.get(kind, save_peps_torch)(state, path) or {}
    path.write_bytes(damaged(path.read_bytes(), *change))
    for read in (lambda: load_state(path, **arguments), lambda: describe(path)):
        with contextlib.suppress(InputError):
            read()


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


SHAPE = {"dims": [2, 1, 1, 1, 1], "dtype": "float64"}
BLOCK = SHAPE | {"charges": [1, 0, 0, 0, 0], "entries": ["0 0 0 0 0 1"]}
ABELIAN = {"format": "abelian", "nsym": 1, "symmetry": "U1", "n": [1], "signature": [1] * 5}
CELL = {"lX": 1, "map": [{"siteId": "A", "x": 0, "y": 0}], "pattern": [["A"]]}


@pytest.mark.parametrize(
    "tree",
    [
        CELL | {"aux_ind_seq": [0, 1, 2, 3], "sites": [SHAPE | {"format": "1D", "data": [1, "2"]}]},
        {"sites": [ABELIAN | {"blocks": [BLOCK]}]},
        {"elem_tensors": [BLOCK | {"meta": {"pg": "A_1"}}], "coeffs": [{"entries": ["0 1"]}]},
    ],
)
def test_json_of_any_wrong_type_raises_only_input_errors(path, tree):
    tree = json.loads(json.dumps(tree))
    path.write_text(json.dumps(tree))
    load_state(path)
    for node, key in list(slots(tree)):
        original = node[key]
        for node[key] in (None, True, -1, 0, 10**30, 0.5, np.nan, "", "x", [], [[]], {}, [{}]):
            path.write_text(json.dumps(tree))
            with contextlib.suppress(InputError):
                load_state(path)
        node[key] = original


def test_only_a_lattice_with_depth_needs_the_second_version(tmp_path):
    flat = Lattice(np.eye(2), [(0, 0), (0, 0)])
    for version, lattice in enumerate((flat, Lattice.named("bilayer")), 1):
        IPEPS(np.ones((4, 1, 1, 1, 1)), lattice=lattice).save(tmp_path / "state.h5")
        with h5py.File(tmp_path / "state.h5") as file:
            assert file.attrs["version"] == version
        assert load_state(tmp_path / "state.h5").lattice == lattice
    with pytest.raises(InputError, match="contradicts"):
        load_state(tmp_path / "state.h5", lattice=flat)
