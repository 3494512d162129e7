"""Ctrl-C and SIGTERM are heard as a stop, and cost nothing, wherever they arrive."""

import errno
import os
import signal
import sys
import threading
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

import filelock
import pytest

import tnexci as tn
from tests.support.running import JOB, assert_same, job, toml, wait_for
from tnexci import cli
from tnexci.runs.parallel import executors
from tnexci.support import hdf5, signals

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def signal_in_a_finaliser(number, monkeypatch):
    class Finalised:
        def __del__(self):
            signal.raise_signal(number)

    def contract(*_, **__):
        Finalised()
        wait_for(lambda: False, seconds=30)

    monkeypatch.setattr("tnexci.runs.run.contract", contract)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_arrives_in_a_finaliser_still_stops_the_run(number, tmp_path, monkeypatch):
    signal_in_a_finaliser(number, monkeypatch)
    (tmp_path / "job.toml").write_text(toml(JOB))
    with pytest.raises(SystemExit) as stopped:
        sys.exit(cli.main(["run", str(tmp_path / "job.toml")]))
    assert stopped.value.code == 128 + number


def test_the_library_hears_ctrl_c_in_a_finaliser_too(tmp_path, monkeypatch):
    signal_in_a_finaliser(signal.SIGINT, monkeypatch)
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        tn.run(JOB, tmp_path / "a.h5")
    assert sys.unraisablehook is hook


def test_a_signal_waits_until_a_file_is_whole(tmp_path):
    with pytest.raises(KeyboardInterrupt), hdf5.new_file(tmp_path / "a.h5") as file:
        signal.raise_signal(signal.SIGINT)
        file["x"] = [1.0]
    assert (tmp_path / "a.h5").exists()


@contextmanager
def arriving(number, where):
    """One signal, at the first call or return for which `where(frame, event, function)` holds."""

    def watch(*moment):
        if where(*moment):
            sys.setprofile(None)
            signal.raise_signal(number)

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)


def within(name, frame):
    return frame is not None and (frame.f_code.co_name == name or within(name, frame.f_back))


def as_a_folder_is_removed(frame, event, function):
    return event == "c_return" and function is os.close and within("rmtree", frame)


def as_a_piece_is_written(frame, event, _):
    return event == "call" and frame.f_code is Path.write_bytes.__code__


def as_hdf5_calls_back(frame, event, _):
    return event == "call" and frame.f_code.co_name == "iter_cb"


def as_the_lock_is_taken(frame, event, _):
    return event == "return" and frame.f_code is filelock.FileLock.acquire.__code__


def as_the_lock_is_given_up(frame, event, _):
    is_unlinking = event == "call" and frame.f_code is Path.unlink.__code__
    return is_unlinking and frame.f_locals["self"].name == "lock"


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return tn.run(JOB, tmp_path_factory.mktemp("reference") / "result.h5")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("where", [as_a_folder_is_removed, as_a_piece_is_written])
def test_a_momentum_that_is_being_saved_reaches_the_result(where, number, tmp_path):
    (tmp_path / "job.toml").write_text(toml(JOB))
    with pytest.raises(SystemExit) as stopped, arriving(number, where):
        sys.exit(cli.main(["run", str(tmp_path / "job.toml")]))
    assert stopped.value.code == 128 + number
    assert [x is not None for x in tn.load_result(tmp_path / "job.h5").spectra] == [True, False]


@pytest.mark.parametrize(
    "where", [as_hdf5_calls_back, as_the_lock_is_taken, as_the_lock_is_given_up]
)
def test_a_notebook_can_run_again_after_ctrl_c(where, reference, tmp_path):
    """It keeps the traceback, and with it every lock that was not released."""
    tn.run(job(spectrum={"momenta": ["pi,0"]}), tmp_path / "a.h5")
    with pytest.raises(KeyboardInterrupt) as kept, arriving(signal.SIGINT, where):
        tn.run(JOB, tmp_path / "a.h5")
    assert_same(tn.run(JOB, tmp_path / "a.h5"), reference)
    assert kept.tb


def test_a_stop_is_not_taken_for_a_failed_momentum(tmp_path, monkeypatch):
    def excitations(*_, **__):
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            raise OSError(errno.EBADF, "Bad file descriptor") from None

    monkeypatch.setattr("tnexci.runs.parallel.task.excitations", excitations)
    with pytest.raises(KeyboardInterrupt):
        tn.run(JOB, tmp_path / "a.h5")


def test_an_error_stays_an_error_while_the_caller_handles_a_stop():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(tn.InputError), signals.unmasked():
            tn.models.j1j2("many")


def test_a_stop_leaves_no_future_locked():
    def where(frame, event, _):
        return event == "call" and frame.f_code is threading.Condition.__exit__.__code__

    future = Future()
    with pytest.raises(KeyboardInterrupt), arriving(signal.SIGINT, where):
        next(executors.gathered(lambda _: future, [()]))
    other = threading.Thread(target=future.done, daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive()
