"""Runs that are killed, or meet a full disk, resume to the result of an undisturbed one."""

import contextlib
import errno
import os
import random
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

import h5py
import psutil
import pytest

import tnexci as tn
from tests.support.running import Command, along, assert_same, is_gone, job, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

TABLES = job(spectrum=along(8))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return tn.run(TABLES, tmp_path_factory.mktemp("reference") / "result.h5")


@pytest.fixture
def command(tmp_path, monkeypatch):
    commands = []

    def make(tables=TABLES):
        commands.append(Command(tmp_path, tables, monkeypatch))
        return commands[-1]

    yield make
    for each in commands:
        each.close()


def killed_again_and_again(command, kills, reference):
    """Each kill comes a random part of a momentum's time after a random landmark."""
    chance, saved, landed = random.Random(7), set(), 0
    with h5py.File(reference.file) as file:
        period = statistics.median(group.attrs["seconds"] for group in file["spectra"].values())
    for kill in range(kills):
        command.log.write_text("")
        process = command.start(*(["--workers", "2"] if kill % 2 else []))
        count = 0 if kill < 2 else chance.choice([0, 1, 2, 2, 3])
        wait_for(
            lambda process=process, count=count: (
                process.poll() is not None
                or ((command.parts / "columns").exists() and len(command.started()) >= count)
            )
        )
        time.sleep(chance.uniform(0, 1.2 * period))
        children = psutil.Process(process.pid).children() if process.poll() is None else []
        process.kill()
        process.communicate()  # the workers share its standard error, so this waits for them too
        landed += process.returncode == -signal.SIGKILL
        wait_for(lambda children=children: all(is_gone(child.pid) for child in children))
        assert not saved & {name for name, _ in command.started()}, "computed twice"
        before, saved = saved, command.saved()
        assert before <= saved, "lost"
    command.log.write_text("")
    assert_same(command.finish(), reference)
    last = [name for name, _ in command.started()]
    assert sorted([*saved, *last]) == sorted(command.saved())
    assert landed == kills and not command.parts.exists()
    return saved


def test_a_few_kills(command, reference):
    killed_again_and_again(command(), 3, reference)


@pytest.mark.slow
def test_twenty_kills(command, tmp_path):
    tables = job(spectrum=along(60))
    saved = killed_again_and_again(command(tables), 20, tn.run(tables, tmp_path / "whole.h5"))
    assert len(saved) > 10, "the kills should have been spread over the run"


def test_a_kill_during_assembly_leaves_the_last_result(command, reference):
    run = command()
    tn.run(job(spectrum={"momenta": "X"}), run.output)
    with (run.folder / "watched.py").open("r+") as script:
        text = script.read()
        script.seek(0)
        script.write("import h5py, os\nh5py.Group.copy = lambda *_: os.kill(os.getpid(), 9)" + text)
    assert run.start().wait() == -signal.SIGKILL
    assert len(tn.load_result(run.output).spectra) == 1 and len(run.saved()) == 8
    assert_same(tn.run(TABLES, run.output), reference)
    assert not run.parts.exists()


def test_sigterm_leaves_a_result_and_a_second_writer_is_refused(command, reference):
    run = command()
    script = run.folder / "watched.py"
    stall = "while len(open(log.name).readlines()) > 4: __import__('time').sleep(1)\n    "
    script.write_text(script.read_text().replace("return solve(", f"{stall}return solve("))
    process = run.start("--workers", "2")
    wait_for(lambda: list(run.parts.glob("k-*.h5")))
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(tn.InputError, match="another run is writing"):
        tn.run(TABLES, run.output)
    process.terminate()
    process.send_signal(signal.SIGCONT)
    _, errors = process.communicate()
    assert process.returncode == 143 and "continues" in errors and "Traceback" not in errors, errors
    assert all(is_gone(pid) for _, pid in run.started())
    partial = tn.load_result(run.output)
    assert None in partial.spectra and any(partial.spectra) and not partial.failures
    assert_same(tn.run(TABLES, run.output), reference)


def test_a_worker_that_dies_costs_nothing(command, reference):
    run = command()
    process = run.start("--workers", "2")
    wait_for(run.started)
    psutil.Process(run.started()[0][1]).kill()
    _, errors = process.communicate()
    assert process.returncode == 0, errors
    assert_same(tn.load_result(run.output), reference)
    assert len(run.started()) <= 9 and process.pid not in {pid for _, pid in run.started()}


def test_workers_end_with_their_parent_in_the_middle_of_a_momentum(command):
    run = command()
    script = run.folder / "watched.py"
    script.write_text(script.read_text().replace("return solve(", "while True: solve("))
    process = run.start("--workers", "2")
    wait_for(run.started)
    workers = psutil.Process(process.pid).children()
    process.kill()
    try:
        wait_for(lambda: all(is_gone(worker.pid) for worker in workers), seconds=60)
    finally:
        for worker in workers:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()
    assert len(workers) == 2


def test_forked_workers_do_not_keep_the_lock(tmp_path, reference):
    script = f"""
import multiprocessing, os, sys, tnexci
from concurrent.futures import ProcessPoolExecutor
class Pool(ProcessPoolExecutor):
    def submit(self, *_):
        print(super().submit(os.getpid).result(), flush=True)
        os.kill(os.getpid(), 9)
tnexci.run({TABLES}, sys.argv[1], executor=Pool(1, multiprocessing.get_context("fork")))
"""
    words = [sys.executable, "-c", script, tmp_path / "a.h5"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        orphan = psutil.Process(int(process.stdout.readline()))
    try:
        assert tn.run(job(spectrum={"momenta": "X"}), tmp_path / "a.h5").spectra[0].rank
        assert not is_gone(orphan.pid)
    finally:
        orphan.kill()


def test_writes_that_the_system_refuses(command, reference):
    """A limit on the size of files stops the environment, and then only the assembly."""
    run = command()
    for size, saved in ((9_000, 0), (40_000, 8)):
        process = run.start(env=os.environ | {"RUN_FILE_LIMIT": str(size)})
        _, errors = process.communicate()
        assert process.returncode == 2 and errors.count("\n") == 1 and "Make room" in errors
        assert len(run.saved()) == saved and not run.output.exists()
        assert not list(run.folder.rglob("*.tmp"))
    assert_same(run.finish(), reference)
    assert len(run.started()) == 8


@pytest.mark.filterwarnings("ignore:columns cannot be saved")
def test_a_disk_that_fills_up_midway(reference, tmp_path, monkeypatch):
    output, write_bytes = tmp_path / "a.h5", Path.write_bytes
    tn.run(job(spectrum={"momenta": "X"}), output)

    def filling(path, data):
        if len(list(path.parent.glob("k-*.h5"))) < 3:
            return write_bytes(path, data)
        write_bytes(path, data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*k-\w+.h5"):
        patch.setattr(Path, "write_bytes", filling)
        tn.run(TABLES, output)
    assert tn.load_result(output).spectra[0].rank and tn.estimate_run(TABLES, output).done == 4
    assert_same(tn.run(TABLES, output), reference)
