"""What the tests of runs share: tiny jobs, a way to compare results, and a command to watch."""

import copy
import json
import subprocess
import sys
import time

import h5py
import numpy as np
import psutil

import tnexci as tn

JOB = {
    "model": {"name": "j1j2"},
    "state": {"example": 2},
    "contraction": {"chi": 6},
    "spectrum": {"momenta": ["pi,0", "0.4pi,0.3pi"], "operators": ["Sy"]},
}

# The command, with one line in a log for each momentum that a process starts on. It finds as many
# cores as it asks for.
WATCHED = """
import os, sys
from tnexci import cli
from tnexci.runs.parallel import task
from tnexci.runs.job.groups import momentum_name
from tnexci.support import limits, worker

def logged(env, model, k, solve=task.excitations, **options):
    with open(os.environ["RUN_LOG"], "a") as log:
        print(momentum_name(k), os.getpid(), file=log)
    return solve(env, model, k, **options)

task.excitations = logged
if __name__ == "__main__":
    if size := os.environ.get("RUN_FILE_LIMIT"):
        import resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), int(size)))
    limits.core_count = lambda: 2
    worker._PROGRAM = "import watched; " + worker._PROGRAM
    sys.exit(cli.main())
"""


def job(**sections):
    """The tiny job with some keys changed. None removes one."""
    changed = copy.deepcopy(JOB)
    for name, table in sections.items():
        changed[name] = changed.get(name, {}) | table if isinstance(table, dict) else table
    return changed


def along(points, corners=("X", "S", "0.1,0.2")):
    return {"momenta": None, "path": list(corners), "points": points}


def toml(tables):
    return "".join(
        f"[{name}]\n"
        + "".join(f"{key} = {json.dumps(x)}\n" for key, x in table.items() if x is not None)
        for name, table in tables.items()
    )


def assert_same(result, reference, tolerance=1e-12):
    assert not result.failures
    assert len(result.spectra) == len(reference.spectra)
    for ours, theirs in zip(result.spectra, reference.spectra, strict=True):
        assert ours.k == theirs.k
        np.testing.assert_allclose(ours.energies, theirs.energies, rtol=0, atol=tolerance)
        np.testing.assert_allclose(ours.weights("Sy"), theirs.weights("Sy"), rtol=0, atol=tolerance)


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Command:
    """`tnexci run` on one job, in a process of its own."""

    def __init__(self, folder, tables, monkeypatch):
        self.folder, self.output, self.log = folder, folder / "result.h5", folder / "log"
        self.parts, self.processes = folder / "result.h5.parts", []
        (folder / "job.toml").write_text(toml(tables))
        (folder / "watched.py").write_text(WATCHED)
        self.log.touch()
        monkeypatch.setenv("RUN_LOG", str(self.log))

    def start(self, *options, **popen):
        words = ["watched.py", "run", "job.toml", "--output", "result.h5", "--quiet", *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen([sys.executable, *words], cwd=self.folder, **pipes, **popen)
        self.processes.append(process)
        return process

    def finish(self, *options):
        process = self.start(*options)
        _, errors = process.communicate()
        assert process.returncode == 0, errors
        return tn.load_result(self.output)

    def started(self):
        """The name of each momentum begun so far, with the process that began it."""
        lines = self.log.read_text().splitlines(keepends=True)
        return [(line.split()[0], int(line.split()[1])) for line in lines if line.endswith("\n")]

    def saved(self):
        """The names of the momenta on disk. Every file that has its final name must open."""
        names = set()
        for path in [*self.parts.glob("*.h5"), *self.folder.glob("result.h5")]:
            with h5py.File(path, "r") as file:
                names |= set(file.get("computed", ()))
        if self.output.exists():
            list(tn.load_result(self.output).spectra)
        return names

    def close(self):
        for process in self.processes:
            process.kill()
            process.communicate()
