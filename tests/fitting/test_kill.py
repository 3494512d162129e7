"""A quantum fit as it is typed: on a crystal, with bands and workers, killed and continued."""

import subprocess
import sys
import time

import numpy as np
import pytest

import tnexci as tn
from tests.support.commands import result
from tnexci.fitting import quantum

JOB = """
[crystal]
cell = [3.8, 3.8, 6.5, 90, 90, 90]
space_group = "P4/mmm"
spins = [{ position = [0, 0, 0], spin = 0.5, ion = "Cu2+" }]
[parameters]
J = %g
Jc = %g
[model]
bonds = [{ shell = 1, exchange = ["J", "J", "0.7 * J"] }, { step = [0, 0, 1], exchange = "Jc" }]
[state]
D = 2
chi = 8
rotation = "neel"
symmetry = "c4v"
[contraction]
chi = 8
[spectrum]
momenta = [[0.5, 0.5, 0.25], [0.5, 0.5, 1], [0.25, 0.25, 1]]
method = "rpa"
[neutron]
[fit]
data = "modes.csv"
vary = ["J", "Jc"]
starts = 1
"""


@pytest.mark.slow
def test_a_killed_fit_of_a_crystal_continues(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "truth.toml").write_text(JOB % (5, 0.4))
    (tmp_path / "job.toml").write_text(JOB % (6, 0.2))
    rows = [
        (*spectrum.k, energy, 0.02, band)
        for spectrum in tn.run("truth.toml", "truth.h5").spectra
        for band, energy in enumerate(sorted(spectrum.lowest_pole(x).energy for x in ("Sy", "Sz")))
    ]
    np.savetxt("modes.csv", rows, delimiter=",", header="h,k,l,energy,error,band")
    process = subprocess.Popen([sys.executable, "-m", "tnexci", "fit", "job.toml", "--quiet"])
    try:
        while len(list(tmp_path.glob("job.fit.h5.parts/*/*.h5"))) < 2:
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.3)  # into the next calculation
    finally:
        process.kill()
        process.wait()
    carry_out, reused = quantum.carry_out, []
    monkeypatch.setattr(
        quantum, "carry_out", lambda *x, **y: reused.append(x[1].exists()) or carry_out(*x, **y)
    )
    fit = result("fit job.toml --workers 2 --plot fit.png")
    assert [x["value"] for x in fit["parameters"].values()] == pytest.approx([5, 0.4], rel=2e-3)
    assert reused[:2] == [True, True] and not reused[-1] and fit["evaluations"] <= 12
    assert not (tmp_path / "job.fit.h5.parts").exists()
