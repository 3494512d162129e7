"""Runs and reads on file systems that have no locks."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import pytest

import tnexci as tn
from tests.support.running import job

fcntl = pytest.importorskip("fcntl")

ONE = job(spectrum={"momenta": "X"})
SHIM = "#include <errno.h>\nint flock(int fd, int how) { errno = CODE; return -1; }\n"
EVERY_READ = f"""
import fcntl, tnexci as tn
from tnexci import cli
try:
    fcntl.flock(0, fcntl.LOCK_SH)
except OSError as error:
    print(error.errno)
tn.example_state().save("state.h5")
assert cli.main(["inspect", "state.h5"]) == 0
for steps in (1, 2):
    found = tn.optimize(tn.models.j1j2(), 2, 4, symmetry="c4v", max_steps=steps, checkpoint="c.h5")
assert len(found.history) == 2
result = tn.run({ONE}, "result.h5")
assert tn.run({ONE}, "result.h5").spectra[0].rank and not result.failures
assert cli.main(["export", "result.h5", "poles.csv"]) == 0
assert cli.main(["export", "result.h5", "poles.csv"]) == 0
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
@pytest.mark.parametrize(("code", "setting"), [(524, {}), (37, {"HDF5_USE_FILE_LOCKING": "TRUE"})])
def test_everything_works_where_flock_fails_for_hdf5_too(code, setting, tmp_path):
    build = ["cc", "-shared", "-fPIC", f"-DCODE={code}", "-o", "shim.so", "-xc", "-"]
    subprocess.run(build, input=SHIM, text=True, cwd=tmp_path, check=True)
    variables = os.environ | setting | {"LD_PRELOAD": str(tmp_path / "shim.so")}
    ran = subprocess.run(
        [sys.executable, "-c", EVERY_READ], cwd=tmp_path, env=variables, capture_output=True
    )
    assert ran.returncode == 0, ran.stderr.decode()
    assert ran.stdout.split()[0] == str(code).encode()
    assert not (tmp_path / "result.h5.parts").exists()


def test_a_file_is_read_while_its_user_has_it_open_without_a_lock(tmp_path):
    tn.example_state().save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", locking=False):
        assert tn.load_state(tmp_path / "a.h5").tensors[0].shape == (2,) * 5


@pytest.fixture
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(getattr(request, "param", errno.ENOLCK), "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr("tnexci.runs.archive.lock.LEASE", 0.3)
    # As on NFS and Lustre, two files cannot swap their names.
    monkeypatch.setattr("filelock._soft._exclusive._recovery.exchange_names", lambda *_: False)


def leave_marker(output):
    marker = output.with_name(f"{output.name}.parts") / "lease"
    marker.parent.mkdir(exist_ok=True)
    marker.unlink(missing_ok=True)
    marker.write_text("filelock/2\npid=4242\nhost=node17\nmode=lease\ntoken=0\nduration=0.3\n")
    return marker


@pytest.mark.parametrize("no_flock", [errno.ENOSYS, errno.EOPNOTSUPP], indirect=True)
def test_a_job_killed_on_another_node_does_not_block_the_next(no_flock, tmp_path):
    marker = leave_marker(tmp_path / "a.h5")
    marker.with_name("lock").write_text("4241\nnode16\n")  # as the first release left it
    with pytest.warns(RuntimeWarning, match="process 4242 on node17"):
        assert tn.run(ONE, tmp_path / "a.h5").spectra[0].rank
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_a_living_holder_is_named_and_keeps_its_marker(no_flock, tmp_path, monkeypatch):
    def contract(*args, **options):
        with (
            pytest.warns(RuntimeWarning, match="sign of life"),
            pytest.raises(tn.InputError, match=rf"another run.*process {os.getpid()} on .*lease"),
        ):
            tn.run(ONE, tmp_path / "a.h5")
        return tn.contract(*args, **options)

    def in_a_thread(*args, **options):  # filelock takes a second lock in one thread for a mistake
        with ThreadPoolExecutor(1) as other:
            return other.submit(contract, *args, **options).result()

    monkeypatch.setattr("tnexci.runs.archive.lock.LEASE", 3.0)
    monkeypatch.setattr("tnexci.runs.run.contract", in_a_thread)
    assert tn.run(ONE, tmp_path / "a.h5").spectra[0].rank


def test_a_run_that_was_superseded_leaves_the_result_to_its_successor(
    no_flock, tmp_path, monkeypatch
):
    def contract(*args, **options):
        leave_marker(tmp_path / "a.h5")
        return tn.contract(*args, **options)

    monkeypatch.setattr("tnexci.runs.run.contract", contract)
    with pytest.raises(tn.InputError, match="taken over"):
        tn.run(ONE, tmp_path / "a.h5")
    assert "node17" in (tmp_path / "a.h5.parts" / "lease").read_text()
    assert not (tmp_path / "a.h5").exists() and list(tmp_path.glob("a.h5.parts/k-*.h5"))
