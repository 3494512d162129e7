"""What a result holds, and continuing from one."""

import csv
import json
import pickle
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.support import samples
from tests.support.running import JOB, along, assert_same, job, toml
from tnexci import cli
from tnexci.ground import checkpoint
from tnexci.runs.parallel import task
from tnexci.spectra.matrices.sums import LatticeSums

PATH = job(spectrum=along(3, ("X", "S")))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return tn.run(PATH, tmp_path_factory.mktemp("reference") / "result.h5")


@pytest.fixture
def copied(reference, tmp_path):
    return Path(shutil.copy(reference.file, tmp_path))


@pytest.fixture
def solved(monkeypatch):
    """The momenta at which any column is solved, each once for every time that it starts."""
    found, apply = [], LatticeSums.apply

    def counted(problem, k, *rest):
        if not hasattr(problem, "is_counted"):
            problem.is_counted = True
            found.append(k)
        return apply(problem, k, *rest)

    monkeypatch.setattr(LatticeSums, "apply", counted)
    return found


def failing(monkeypatch, error, at):
    def excitations(env, model, k, solve=tn.excitations, **options):
        if np.allclose(k, at):
            raise error
        return solve(env, model, k, **options)

    monkeypatch.setattr(task, "excitations", excitations)


def rows(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_stored_spectrum_is_the_computed_one(reference):
    env, model = tn.contract(tn.example_state(), 6), tn.models.j1j2()
    assert reference.energy == reference.environment.energy(model) == env.energy(model)
    assert reference.energy == pytest.approx(env.energy(reference.model), abs=1e-14)
    for k, stored in zip(reference.momenta, reference.spectra, strict=True):
        fresh = tn.excitations(env, model, k, "Sy")
        np.testing.assert_allclose(stored.energies, fresh.energies, atol=1e-9)
        np.testing.assert_allclose(stored.with_rank(2).energies, fresh.with_rank(2).energies)
        np.testing.assert_allclose(stored.weights("Sy"), fresh.weights("Sy"), atol=1e-9)
    assert (reference.momenta.labels, reference.labels) == (("X", "S"), ("X", "", "S"))
    assert reference.versions["numpy"] == np.__version__
    assert [path.name for path in reference.file.parent.iterdir()] == ["result.h5"]
    np.testing.assert_array_equal(tn.load_state(reference.file).tensors, env.state.tensors)


def test_spectra_behave_like_a_list(reference):
    spectra = reference.spectra
    held = list(spectra)
    assert len(spectra) == 3 and spectra == held and spectra[-1] is spectra[np.int64(2)]
    assert spectra[::-2] == [held[2], held[0]] and spectra.index(held[1]) == 1
    with pytest.raises(IndexError):
        spectra[3]
    assert_same(pickle.loads(pickle.dumps(reference)), reference)


def test_h5py_alone_reads_a_result(reference):
    with h5py.File(reference.file) as file:
        assert (file.attrs["format"], file.attrs["version"]) == (b"tnexci-result", 3)
        assert json.loads(file["job/settings"][0])["contraction"]["chi"] == 6
        group, spectrum = file["spectra/1"], reference.spectra[1]
        np.testing.assert_array_equal(group["k"], file["momenta/k"][1])
        np.testing.assert_array_equal(group["energies"], spectrum.energies)
        np.testing.assert_allclose(group["errors"], spectrum.numerical_errors, rtol=1e-6)
        np.testing.assert_allclose(group["amplitudes"][0], spectrum.amplitudes("Sy"), atol=1e-14)
        assert group["report"].attrs["rank"] == spectrum.rank


def test_adding_momenta_computes_only_those(reference, copied, solved):
    before, earlier = copied.read_bytes(), tn.load_result(copied)
    tn.run(PATH, copied)
    assert copied.read_bytes() == before
    listed = tn.run(job(spectrum={"momenta": ["0.3,0.1", "S", "0.3,0.1"]}), copied)
    assert len(solved) == 1 and listed.momenta[1] == (np.pi / 2, np.pi / 2)
    assert_same(earlier, reference)  # from the new file, where its momenta have other places
    assert_same(tn.run(PATH, copied), reference)
    assert len(solved) == 1


def test_a_grid_solves_each_class_of_equivalent_momenta_once(tmp_path, solved):
    result = tn.run(job(spectrum={"momenta": None, "grid": 4}), tmp_path / "a.h5")
    assert len(solved) == 6 and result.momenta.shape == (16, 2)
    for index in (1, 14):
        k, stored = result.momenta[index], result.spectra[index]
        direct = tn.excitations(result.environment, result.model, k, "Sy", symmetry=False)
        omega = np.linspace(0, 6, 30)
        expected = direct.broadened("Sy", omega)
        np.testing.assert_allclose(stored.broadened("Sy", omega), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {"j2": 1e-6}}, "another model"),
        ({"model": {"j1": 2.0}}, "another model"),
        ({"state": tn.IPEPS(samples.neel(), rotation="neel")}, "another state"),
        ({"state": tn.IPEPS(tn.example_state().tensors)}, "another state"),
        ({"state": {"example": None, "D": 2}}, "another state"),
        ({"contraction": {"chi": 8}}, r"chi = 6 in \[contraction\], not 8"),
        ({"spectrum": {"operators": ["Sx"]}}, "operators = "),
        ({"spectrum": {"eta": 0.05}}, "eta = the default in .spectrum., not 0.05"),
    ],
)
def test_another_job_is_refused(changes, message, copied):
    before = copied.read_bytes()
    with pytest.raises(tn.InputError, match=message):
        tn.run(job(**changes), copied)
    assert copied.read_bytes() == before and list(copied.parent.iterdir()) == [copied]


def test_a_file_that_is_no_sound_result_is_left_alone(copied, tmp_path):
    tn.example_state().save(tmp_path / "state.h5")
    (tmp_path / "notes").write_text("a week of notes")
    (tmp_path / "cut.h5").write_bytes(copied.read_bytes()[:5000])
    with h5py.File(copied, "r+") as file:
        file.attrs["version"] += 1
    causes = {"state.h5": "other HDF5", "notes": "no HDF5", "cut.h5": "damaged"}
    for name, cause in (causes | {copied.name: "upgrade"}).items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(tn.InputError, match=f"{cause}.*left alone"):
            tn.run(JOB, tmp_path / name)
        with pytest.raises(tn.InputError, match=cause):
            tn.load_result(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


def flip_a_byte(path, name):
    with h5py.File(path) as file:
        offset = file[name].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "again"),
    [("spectra/1/blocks/0/h", 1), ("environment/tensors/C/0,0", 0), ("momenta/k", 0)],
)
def test_a_damaged_array_in_a_result_is_made_again(name, again, reference, copied, solved):
    flip_a_byte(copied, name)
    with pytest.raises(tn.InputError, match="damaged"):
        result = tn.load_result(copied)
        list(result.spectra), result.environment
    with pytest.warns(RuntimeWarning, match="damaged; what cannot be read"):
        mended = tn.run(PATH, copied)
    assert_same(mended, reference)
    assert len(solved) == again and mended.environment.chi == 6


def test_a_damaged_array_in_a_piece_never_reaches_the_result(reference, tmp_path, monkeypatch):
    output = tmp_path / "a.h5"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing(patch, KeyboardInterrupt(), at=reference.spectra[1].k)
        tn.run(PATH, output)
    (piece,) = tmp_path.glob("a.h5.parts/k-*.h5")
    flip_a_byte(piece, f"computed/{piece.stem[2:]}/blocks/0/h")
    assert_same(tn.run(PATH, output), reference)


def test_a_result_notices_that_another_job_has_replaced_it(copied):
    result = tn.load_result(copied)
    copied.unlink()
    tn.run(job(spectrum={"momenta": "X", "operators": "Sz"}), copied)
    with pytest.raises(tn.InputError, match="another job has replaced"):
        result.spectra[0]


def test_a_failed_momentum_is_recorded_and_tried_again(
    reference, tmp_path, monkeypatch, solved, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(toml(PATH))
    with monkeypatch.context() as patch:
        failing(patch, tn.ConvergenceError("it stalled"), at=(np.pi, 0))
        with pytest.warns(RuntimeWarning, match=r"1 of 3 momenta failed.*\(π, 0\): it stalled"):
            result = tn.run("job.toml", "job.h5")
        assert result.failures == {0: "it stalled"} and result.spectra[0] is None
        assert cli.main(["run", "job.toml", "--json", "--plot", "a.png", "--csv", "a.csv"]) == 1
    failure = json.loads(capsys.readouterr().out)["failures"][0]
    assert failure["reason"] == "it stalled" and {"index", "k"} <= set(failure)
    assert Path("a.png").stat().st_size and rows("a.csv")[0]["status"] == "failed"
    shutil.rmtree("job.h5.parts")
    assert_same(tn.run("job.toml", "job.h5"), reference)
    assert len(solved) == 3


def test_a_long_run_has_a_result_before_it_ends(tmp_path, monkeypatch):
    output, seen = tmp_path / "a.h5", []

    def watching(env, model, k, **options):
        seen.append(output.exists() and [s is not None for s in tn.load_result(output).spectra])
        if len(seen) == 3:
            raise MemoryError
        return tn.excitations(env, model, k, **options)

    monkeypatch.setattr("tnexci.runs.run._ASSEMBLE_EVERY", 0)
    monkeypatch.setattr(task, "excitations", watching)
    with pytest.warns(RuntimeWarning, match="out of memory"):
        assert list(tn.run(PATH, output).failures) == [2]
    assert seen[:2] == [False, [True, False, False]]


def test_pieces_alone_continue_a_run_and_refuse_another(reference, tmp_path, monkeypatch, solved):
    output = tmp_path / "a.h5"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing(patch, KeyboardInterrupt(), at=(np.pi / 2, np.pi / 2))
        tn.run(PATH, output)
    partial = tn.load_result(output)
    assert [s is None for s in partial.spectra] == [False, False, True] and not partial.failures
    output.unlink()
    with pytest.raises(tn.InputError, match=r"chi = 6.*delete \S*a.h5.parts to"):
        tn.run(job(contraction={"chi": 4}), output)
    damaged = min((tmp_path / "a.h5.parts").glob("k-*.h5"))
    damaged.write_bytes(damaged.read_bytes()[:999])
    monkeypatch.setattr("tnexci.runs.run.contract", None)
    assert_same(tn.run(PATH, output), reference)
    assert len(solved) == 4


@pytest.fixture
def searching(tmp_path, monkeypatch):
    """A run that was stopped in its search: its [state], its output, and each step saved so far."""
    search, output = {"example": None, "D": 2, "chi": 8}, tmp_path / "a.h5"
    steps, save = [], checkpoint.Checkpoint.save

    def interrupted(self, found, *rest):
        save(self, found, *rest)
        steps.append(len(found.history))
        if len(steps) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tn.run(job(state=search), output)
    return search, output, steps


@pytest.mark.parametrize("call", [tn.run, tn.estimate_run])
def test_an_unfinished_search_refuses_another_job(call, searching):
    search, output, _ = searching
    saved = output.with_name("a.h5.parts") / "search.h5"
    before = saved.read_bytes()
    for other in (job(state=search, model={"j2": 0.1}), job(state=search | {"seed": 1}), job()):
        with pytest.raises(ValueError, match="never mixed"):
            call(other, output)
    assert saved.read_bytes() == before
    assert tn.estimate_run(job(state=search | {"chi": 10}), output).done == 0


@pytest.mark.parametrize("call", [tn.run, tn.estimate_run])
def test_a_search_that_does_not_open_is_left_alone(call, searching):
    search, output, _ = searching
    saved = output.with_name("a.h5.parts") / "search.h5"
    saved.write_bytes(saved.read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"damaged.*move it away"):
        call(job(state=search), output)
    assert saved.stat().st_size == 1000


def test_an_optimisation_resumes_and_outlives_a_failed_contraction(searching, monkeypatch):
    search, output, steps = searching
    with pytest.raises(tn.ConvergenceError):
        tn.run(job(state=search, contraction={"chi": 5, "max_steps": 1}), output)
    assert len(steps) > 5 and steps == sorted(steps)
    monkeypatch.setattr("tnexci.runs.run.optimize", None)
    result = tn.run(job(state=search), output)
    assert result.energy == pytest.approx(-0.660231, abs=2e-6)
    assert result.spectra[0].lowest_pole("Sy").energy == pytest.approx(2.293, abs=2e-3)


def test_objects_and_matrices_come_back(tmp_path):
    couplings = [{samples.EAST: -j * samples.DOT, samples.SOUTH: -samples.DOT} for j in (1, 2)]
    model = tn.Model(couplings, pattern=[[0, 1]])
    state = tn.IPEPS([samples.UP] * 2, [[0, 1]])
    lowering, path = samples.SX - 1j * samples.SY, state.lattice.path(["S", "M"], 2)
    spectrum = {"momenta": path, "operators": [lowering]}
    result = tn.run({"model": model, "state": state, "spectrum": spectrum}, tmp_path / "a.h5")
    np.testing.assert_array_equal(result.operators[0], lowering)
    assert result.environment.energy(result.model) == pytest.approx(-0.625)
    # Magnons of a chain with alternating couplings, and the dispersion across the chains.
    expected = 1.5 + np.array([-1, 1]) * abs(1 + 2 * np.exp(1j * np.pi)) / 2 + 1
    np.testing.assert_allclose(result.spectra[0].energies, expected, atol=1e-8)
    result.to_csv(tmp_path / "a.csv")
    weights = [float(row["weight_operator0"]) for row in rows(tmp_path / "a.csv")]
    assert sum(weights) == pytest.approx(2)


def test_a_state_in_a_bad_gauge_keeps_the_gauge_that_it_was_contracted_in(
    reference, tmp_path, monkeypatch
):
    stretch = np.array([1.0, 30.0])
    tensor = tn.example_state().tensors[0] * stretch[:, None, None] / stretch
    skewed = job(state=tn.IPEPS(tensor, rotation="neel"), spectrum={"momenta": "X"})
    result = tn.run(skewed, tmp_path / "a.h5")
    monkeypatch.setattr("tnexci.ctm.contract.balance", None)
    assert result.environment.remedies
    assert result.environment.energy(result.model) == pytest.approx(reference.energy, abs=1e-6)
    pole, expected = (each.spectra[0].lowest_pole("Sy") for each in (result, reference))
    assert pole == pytest.approx(expected, abs=1e-4)


def test_a_sector_keeps_its_doubled_cell(tmp_path):
    result = tn.run(job(spectrum={"momenta": "X", "operators": "S-", "sector": -1}), tmp_path / "a")
    direct = tn.excitations(result.environment, result.model, "X", "S-", sector=-1)
    assert result.spectra[0].state.cell.size == 2
    np.testing.assert_allclose(result.spectra[0].weights("S-"), direct.weights("S-"), atol=1e-9)


def test_an_automatic_chi_is_that_of_the_library(tmp_path):
    contraction = {"chi": "auto", "chi_tolerance": 1e-3}
    result = tn.run(job(contraction=contraction, spectrum={"momenta": "X"}), tmp_path / "a.h5")
    assert result.environment.chi == tn.contract(result.state, **contraction).chi


def test_every_engine_continues_the_same_result(backend, reference, copied):
    if backend == "jax":
        pytest.skip("compiling takes longer than all the other tests of runs")
    momenta = {"momenta": ["X", "Y"]}
    x, y = tn.run(job(spectrum=momenta), copied, backend=backend).spectra
    np.testing.assert_allclose(y.energies, x.energies, atol=1e-6)


def test_warnings_are_raised_once_and_kept(tmp_path):
    wrong = job(model={"j2": 0.9}, spectrum={"momenta": ["X", "X", "Y"]})
    for _ in range(2):  # the second time, from the file
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = tn.run(wrong, tmp_path / "a.h5")
        messages = [str(w.message) for w in caught]
        assert messages == list(map(str, result.warnings)) == list(dict.fromkeys(messages))
        assert sum("negative" in message for message in messages) == 2
        assert {w.category for w in caught} == {tn.PhysicsWarning}


def test_csv_has_every_pole_and_labels_stay_text(reference, copied, tmp_path):
    typed = ['=HYPERLINK("a","b")', " +1", "-pi,0", "@A1", "\u200b＝1", 'Γ, "quoted" $x_1$']
    result = tn.run(job(spectrum={"momenta": ["X"] * len(typed), "labels": typed}), copied)
    assert cli.main(["export", str(copied), str(tmp_path / "a.csv")]) == 0
    table, spectrum = rows(tmp_path / "a.csv"), reference.spectra[0]
    assert result.labels == tuple(typed)
    assert [row["label"] for row in table[:: spectrum.rank]] == [
        *(f"'{label}" for label in typed[:-1]),
        typed[-1],
    ]
    for name, values in {"energy": spectrum.energies, "weight_Sy": spectrum.weights("Sy")}.items():
        assert [float(row[name]) for row in table] == values.tolist() * len(typed)
    with pytest.raises(tn.InputError, match="must not replace"):
        result.to_csv(copied)


def test_a_result_prints_as_a_summary(tmp_path):
    result = tn.run(job(spectrum={"momenta": ["X", "S"]}), tmp_path / "a.h5")
    for text in (str(result), result._repr_html_()):
        assert "2 of 2 momenta" in text and f"{result.energy:.8f} per spin" in text


def test_of_two_close_momenta_each_is_found_as_itself(tmp_path):
    momenta = ["0.4pi,0.3pi", "0.4001pi,0.3pi"]
    close = tn.run(job(spectrum={"momenta": momenta}), tmp_path / "close.h5")
    assert [close.at(k).k for k in momenta] == [spectrum.k for spectrum in close.spectra]
