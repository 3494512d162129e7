"""Install tnexci from a wheel and from a git URL, and run the main job far from the checkout.

Run by `tox -e install`. The wheel holds the work tree, and the git URL the last commit.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from tests.support.paths import ROOT

PROBE = """
import importlib.metadata, importlib.util, json
import tnexci, tnexci_backends

for D in (2, 3):
    assert tnexci.example_state(D).tensors[0].shape == (2, D, D, D, D)
assert importlib.util.find_spec("backends") is None, "a top-level backends was installed"
files = [file.as_posix() for file in importlib.metadata.files("tnexci")]
print(json.dumps({"files": files, "origins": [tnexci.__file__, tnexci_backends.__file__]}))
"""


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def built_wheel(folder):
    """By way of an sdist, and from a clean copy: an old egg-info can hide a missing file."""
    source = folder / "source"
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    names = [name for name in names.split("\0") if (ROOT / name).is_file()]
    for name in names:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    run(sys.executable, "-m", "build", "--quiet", "--outdir", folder / "dist", source, cwd=folder)
    (wheel,) = (folder / "dist").glob("*.whl")
    return wheel, names


def check(requirement, sources, folder):
    venv.create(folder / "venv")
    scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    python = shutil.which("python", path=scripts)
    pip = [sys.executable, "-m", "pip", "--python", python]
    run(*pip, "install", "--quiet", "--no-compile", requirement, cwd=folder)
    command = shutil.which("tnexci", path=scripts)

    found = json.loads(run(python, "-c", PROBE, cwd=folder))
    assert all(Path(origin).is_relative_to(folder) for origin in found["origins"]), found["origins"]
    expected = {name for name in sources if name.startswith("tnexci/")}
    expected |= {f"tnexci_{name}" for name in sources if name.startswith("backends/")}
    installed = {name for name in found["files"] if ".dist-info" not in name and name[:2] != ".."}
    assert installed == expected, f"missing or stray: {sorted(installed ^ expected)}"

    job = "spectrum --path X,S --points 2 --operator Sy --chi 8 --plot magnons.png --json"
    for spectrum in json.loads(run(command, *job.split(), cwd=folder))["spectra"]:
        # Spin waves, with the first quantum correction, put the zone boundary at 2 × 1.158.
        assert math.isclose(spectrum["lowest_pole"]["Sy"]["energy"], 2.316, rel_tol=0.05), spectrum
    assert (folder / "magnons.png").read_bytes().startswith(b"\x89PNG")
    print(f"installed and ran: {requirement}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        check(*built_wheel(scratch), scratch / "wheel")
        committed = run("git", "ls-tree", "-rz", "--name-only", "HEAD", cwd=ROOT).split("\0")
        check(f"git+{ROOT.as_uri()}", committed, scratch / "git")
