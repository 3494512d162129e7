"""NumPy, ad-peps and variPEPS files, and telling formats apart."""

import io
import json
import os
import pickle
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import pytest

from tests.literature.values import ENERGIES
from tests.support.published import J1J2, state_file
from tnexci import Lattice, PhysicsWarning, contract, spin_model
from tnexci.errors import InputError
from tnexci.files import describe, load_state
from tnexci.support.text import MAX_TEXT_BYTES, read_text

CHECKERBOARD = ((0, 1), (1, 0))
TENSOR = np.arange(1.0, 73).reshape(2, 2, 3, 2, 3)


@pytest.fixture
def path(tmp_path):
    """A name whose suffix says nothing about the format."""
    return tmp_path / "state.json"


def save(path, *array, writer=np.save, **arrays):
    with path.open("wb") as stream:
        writer(stream, *array, **arrays)
    return path


def save_varipeps(path, tensors, structure, group=""):
    with h5py.File(path, "w") as file:
        file[f"{group}/unitcell/data/structure"] = structure
        for number, tensor in enumerate(tensors):
            name = f"{group}/unitcell/data/peps_tensors/t_{number}/tensor"
            file.create_dataset(name, data=np.einsum("pnesw->wspen", tensor), compression="gzip")
    return path


@pytest.mark.parametrize("dtype", [">f8", "f4", "i2", "c8"])
@pytest.mark.parametrize("order", "CF")
def test_npy(path, dtype, order):
    state = load_state(save(path, TENSOR.astype(dtype, order=order)))
    assert np.array_equal(state.tensors[0], TENSOR)


@pytest.mark.parametrize(
    "legs", ["ldpru", "WSPEN", "left, down, Physical, right, up", ["w", "south", "p", "east", "n"]]
)
def test_npy_in_another_leg_order(path, legs):
    state = load_state(save(path, np.einsum("pnesw->wspen", TENSOR)), legs=legs)
    assert np.array_equal(state.tensors[0], TENSOR)


@pytest.mark.parametrize("legs", ["pnes", "pnnsw", "pnusw", "", 5, [0, 1, 2, 3, 4]])
def test_bad_legs_are_refused(path, legs):
    with pytest.raises(InputError, match="legs should name"):
        load_state(save(path, TENSOR), legs=legs)


@pytest.mark.parametrize("writer", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(("d", "bond"), [(2, 1), (2, 2), (3, 2), (2, 4), (8, 3)])
def test_ad_peps(path, writer, d, bond):
    tensors = np.random.default_rng(0).normal(size=(2, d, bond, bond, bond, bond))
    save(path, writer=writer, v=np.einsum("tpnesw->tpenws", tensors).ravel())
    assert np.array_equal(load_state(path, CHECKERBOARD).tensors, tensors)
    with pytest.raises(InputError, match="give a pattern"):
        load_state(path)
    with pytest.raises(InputError, match="check the pattern"):
        load_state(path, [[0, 1, 2, 3, 4]])


def test_varipeps(path):
    save_varipeps(path, [TENSOR, 1j * TENSOR], [[0, 1]])
    state = load_state(path)
    assert state.pattern == ((0, 1),)
    assert np.array_equal(state.tensors, [TENSOR, 1j * TENSOR])
    with pytest.raises(InputError, match="contradicts"):
        load_state(path, CHECKERBOARD)
    with pytest.raises(InputError, match="applies only"):
        load_state(path, legs="pnesw")
    with h5py.File(path, "a") as file:
        file["auxiliary_data/spiral_vector"] = [0.5, 0.5]
    with pytest.raises(InputError, match="spiral"):
        load_state(path)


SINGLET = np.array([[0, 1.0], [-1, 0]])


def load_as_saved(how, path, tensors, structure, group, lattice):
    """Each way in which variPEPS saves a state of another lattice than the square one."""
    save_varipeps(path, tensors, structure, group if how == "mapped" else "")
    with h5py.File(path, "a") as file:
        if how not in ("mapped", "plain"):
            file["auxiliary_data/best_run"] = [0]
        if how == "restartable":
            name = f"varipeps.mapping.{lattice}.{lattice.title()}_Expectation_Value"
            file.create_group("restart_data/expectation_func").attrs["class"] = name
    if how == "plain":
        with pytest.warns(PhysicsWarning, match="does not record its layout"):
            return load_state(path, lattice=lattice)
    with warnings.catch_warnings(action="error"):
        if how == "in other units":
            named = Lattice.named(lattice)
            scaled = Lattice(3 * np.array(named.vectors), 3 * np.array(named.positions))
            return load_state(path, lattice=scaled)
        return load_state(path, lattice=lattice if how == "autosave" else None)


SAVED = ["mapped", "restartable", "autosave", "in other units", "plain"]


@pytest.mark.parametrize("how", SAVED)
def test_varipeps_honeycomb_has_its_first_spin_on_the_west_and_south_bonds(how, path):
    # As variPEPS lays it out: singlets from spin 0, through the south leg, to spin 1 below.
    tensor = np.einsum("ps,nq->pqns", np.eye(2), SINGLET).reshape(4, 2, 1, 2, 1)
    state = load_as_saved(how, path, [tensor], [[0]], "honeycomb_peps", "honeycomb")
    energy = contract(state, 4).energy(spin_model({1: 1.0}, lattice=state.lattice))
    assert energy == pytest.approx(-0.375)


@pytest.mark.parametrize("how", SAVED)
def test_varipeps_triangular_has_its_diagonal_to_the_south_east(how, path):
    # Three sublattices at 120°, which are alike along the other diagonal.
    angles = 2 * np.pi * np.arange(3) / 3
    spins = [np.reshape([np.cos(a / 2), np.sin(a / 2)], (2, 1, 1, 1, 1)) for a in angles]
    structure = np.add.outer(range(3), range(3)) % 3
    state = load_as_saved(how, path, spins, structure, "triangular_pess", "triangular")
    energy = contract(state, 1).energy(spin_model({1: 1.0}, lattice=state.lattice))
    assert energy == pytest.approx(-0.375)


def test_a_varipeps_cell_is_not_mirrored_for_a_lattice_that_is_laid_out_like_it(path):
    lattice = Lattice([(1, 0), (-0.5, 0.75**0.5)])
    state = load_state(save_varipeps(path, [TENSOR], [[0]]), lattice=lattice)
    assert np.array_equal(state.tensors[0], TENSOR)


def test_the_two_kagome_layouts_of_varipeps_are_not_confused(path):
    save_varipeps(path, [np.ones((8, 1, 1, 1, 1))], [[0]])
    with pytest.warns(PhysicsWarning, match="not the upper-right one"):
        load_state(path, lattice="kagome")
    with h5py.File(path, "a") as file:
        name = "varipeps.mapping.kagome.Kagome_Upper_Right_Expectation_Value"
        file.create_group("restart_data/expectation_func").attrs["class"] = name
    with pytest.raises(InputError, match="upper-right kagome lattice, which is not read"):
        load_state(path, lattice="kagome")


def test_varipeps_kagome_has_its_second_spin_on_the_south_bond(path):
    # Singlets from spin 1 to spin 0 of the tensor below, with spin 2 up.
    tensor = np.einsum("np,qs,r->pqrns", np.eye(2), SINGLET, [1, 0]).reshape(8, 2, 1, 2, 1)
    state = load_state(save_varipeps(path, [tensor], [[0]], "kagome_pess"))
    energy = contract(state, 4).energy(spin_model({1: 1.0}, lattice="kagome"))
    assert energy == pytest.approx(-0.25)
    assert describe(path)["not_recorded"] == ["rotation"]
    with pytest.raises(InputError, match="lattice contradicts"):
        load_state(path, lattice="square")


def save_zip(path, name):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(name, b"")


def save_six_legs(path):
    with h5py.File(path, "w") as file:
        file["kagome_pess/unitcell/data/peps_tensors/t_0/tensor"] = np.ones([2] * 7)


def test_nothing_is_unpickled(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    trap = np.array([Trap()])
    load_state(save(path, writer=np.savez, peps=trap, v=np.ones(32)), [[0]])
    for write in (
        lambda: save(path, trap),
        lambda: save(path, writer=np.savez, v=trap),
        lambda: path.write_bytes(pickle.dumps(Trap())),
    ):
        write()
        with pytest.raises(InputError, match="never loaded"):
            load_state(path, [[0]])
    assert not (tmp_path / "unpickled").exists()


def npy_header(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def huge_npy(path):
    path.write_bytes(npy_header((2, 40, 40, 40, 40)))


def huge_npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("v.npy", npy_header((10**10,)))


def huge_hdf5(path, shape=(16, 16, 64, 16, 16), count=5, **options):
    with h5py.File(path, "w") as file:
        file["unitcell/data/structure"] = [list(range(count))]
        for number in range(count):
            name = f"unitcell/data/peps_tensors/t_{number}/tensor"
            file.create_dataset(name, shape, float, compression="gzip", **options)


def huge_chunk(path):
    huge_hdf5(path, (2,) * 5, 1, chunks=(40,) * 5, maxshape=(None,) * 5)


def huge_json(path):
    path.write_text("{")
    os.truncate(path, MAX_TEXT_BYTES + 1)


def huge_cell(path):
    sites = [{"siteId": x, "dims": [64, 16, 16, 16, 16], "entries": []} for x in range(8)]
    places = [{"siteId": x, "x": x, "y": 0} for x in range(8)]
    path.write_text(json.dumps({"sites": sites, "map": places}))


@pytest.mark.parametrize("make", [huge_npy, huge_npz, huge_hdf5, huge_chunk, huge_json, huge_cell])
def test_limits_hold_before_allocating(path, make):
    make(path)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            load_state(path, [[0]])
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("<!DOCTYPE html>"), "known format"),
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"), "LFS"),
        (lambda path: path.write_bytes('{"é": 1}'.encode("latin-1")), "not valid UTF-8"),
        (lambda path: path.write_bytes(npy_header((2,) * 5) + bytes(8)), "truncated"),
        (lambda path: path.write_bytes(save(path, TENSOR).read_bytes() * 2), "holds several"),
        (lambda path: save(path, TENSOR * np.nan), "NaN"),
        (lambda path: save(path, writer=np.savez, v=np.full(32, np.nan)), "NaN"),
        (lambda path: save_varipeps(path, [TENSOR, TENSOR * np.inf], [[0, 1]]), "1 must be finite"),
        (lambda path: save(path, 0 * TENSOR), "all zero"),
        (lambda path: path.write_text("```json\n{}\n```"), "remove '```json'$"),
        (lambda path: save(path, TENSOR[0]), "4 legs"),
        (lambda path: save(path, TENSOR.astype(str)), "not numbers"),
        (lambda path: save(path, writer=np.savez, a=TENSOR), "not an ad-peps"),
        (lambda path: h5py.File(path, "w").close(), "neither"),
        (lambda path: save_varipeps(path, [TENSOR], [[0]], "maple_leaf_pess"), "maple-leaf"),
        (lambda path: save_varipeps(path, [TENSOR], [[0]], "square_kagome_pess"), "square-kagome"),
        (save_six_legs, "triangular PEPS"),
        (lambda path: save_zip(path, "state/data.pkl"), "PyTorch checkpoint"),
        (lambda path: path.write_text("HDF5-based Julia Data Format, version 0.1.1"), "JLD"),
        (lambda path: os.truncate(save_varipeps(path, [TENSOR], [[0]]), 900), "truncated"),
        (lambda path: save_varipeps(path, [TENSOR], [[0, 1]]), "refers to tensor 1"),
    ],
)
def test_bad_files_are_named(path, make, message):
    make(path)
    for read in (load_state, describe):
        with pytest.raises(InputError, match=message) as error:
            read(path)
        assert str(error.value).startswith(str(path))


def test_describe(path):
    assert describe(save(path, TENSOR)) == {
        "format": "npy",
        "shapes": [[2, 2, 3, 2, 3]],
        "dtype": "float64",
        "cell": [[0]],
        "pattern": [[0]],
        "rotation": None,
        "lattice": None,
        "not_recorded": ["legs", "rotation", "lattice"],
    }
    found = describe(save(path, writer=np.savez, v=np.ones(64)))
    assert found["not_recorded"] == ["shapes", "pattern", "rotation", "lattice"]


def test_every_published_state_is_described():
    paths = map(state_file, {*ENERGIES, *(f"j1j2/{name}.json" for name in J1J2)})
    formats = {json.loads(json.dumps(describe(path)))["format"] for path in paths}
    assert formats == {"peps-torch", "peps-torch abelian", "ad-peps"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_read_text(path, encoding, end):
    path.write_bytes(f'[run]{end}k = "π,0"{end}'.encode(encoding))
    assert read_text(path) == '[run]\nk = "π,0"\n'
