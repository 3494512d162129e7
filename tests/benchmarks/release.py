"""Spectra of today's code beside those of the last release, with the same arguments.

Run as a script, it times whichever tnexci is on the path. So it uses only the public interface,
and imports nothing from `tests`.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tnexci as tn

ROOT, RELEASE = Path(__file__).resolve().parents[2], "0a06804"
OMEGA, GENERIC = np.linspace(0, 10, 1001), [0.4 * np.pi, 0.3 * np.pi]
EVERY_COLUMN = {"solver": "full", "solve_tolerance": 1e-6}
MODELS = {
    "triangular_D3": tn.models.triangular_j1j2,
    "supersolid_D3": lambda: tn.spin_model({1: (1, 1, 1.68)}, lattice="triangular"),
}


def in_the_release(script, *args):
    """What a script prints, as JSON, when it imports the release from this clone's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        Path(folder, "backends").rename(Path(folder, "tnexci_backends"))
        command = [sys.executable, "-P", script, json.dumps(args)]
        return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folder}))


def summary(found):
    pole = found.lowest_pole("Sy")
    return {
        "solver": found.solver,
        "columns": found.columns,
        "pole": pole.energy,
        "weight": pole.weight,
        "curve": found.broadened("Sy", OMEGA, eta=0.1).tolist(),
    }


def timed(path, case, chi, k, options):
    """S^yy from the call of `contract`. `case` names a model, or is J2 for the state at `path`."""
    if case in MODELS:
        state, model = tn.load_state(ROOT / f"tests/data/{case}.h5"), MODELS[case]()
    else:
        state, model = tn.load_state(path, rotation="neel"), tn.models.j1j2(j2=case)
    start = time.process_time()
    found = tn.excitations(tn.contract(state, chi), model, k, "Sy", **options)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "gib": peak / 2**20, **summary(found)}


def timed_then(path, *args):
    return in_the_release(__file__, str(path), *args)


def row(bench, label, target, state, case, chi, k, **options):
    new, old = (bench(timer, state, case, chi, k, options) for timer in (timed, timed_then))
    ratio = old["seconds"] / new["seconds"]
    text = " against ".join(
        f"{run['seconds']:.1f} s, {run['gib']:.2f} GiB, {run['columns']} columns"
        for run in (new, old)
    )
    bench.report(label, f"{text}: {ratio:.1f}× (target {target}×)", ratio >= target)
    is_ample = old["solver"] == "full" or old["columns"] >= 2 * new["columns"]
    # At a small χ the two can cut the basis differently, which more columns would not mend.
    decides = is_ample and bench.agree(new, old)
    bench.distance(f"  against the release's {old['columns']} columns", new, old, decides)
    if not decides:
        more = bench(timed, state, case, chi, k, options | {"min_columns": 2 * new["columns"]})
        bench.distance(f"  against {more['columns']} columns", new, more)
    return new, old


def frustrated(bench):
    row(bench, "J2 = 0.5, D = 3, χ = 36", 5, "u1_j2-0.5_D3", 0.5, 36, GENERIC)
    for case, chi in (("triangular_D3", 27), ("supersolid_D3", 18)):
        row(bench, f"{case}, χ = {chi}", 5, None, case, chi, "M")


def heisenberg(bench):
    row(bench, "same answer, D = 3, χ = 27", 3, "c4v_j2-0.0_D3", 0.0, 27, GENERIC)
    row(bench, "every column, D = 3, χ = 36", 2, "c4v_j2-0.0_D3", 0.0, 36, GENERIC, **EVERY_COLUMN)


def large(bench):
    new, old = row(bench, "J2 = 0.3, D = 5, χ = 50", 3, "u1_j2-0.3_D5", 0.3, 50, "X")
    bench.report("  memory", f"{new['gib'] / old['gib']:.2f}×", new["gib"] <= old["gib"])


if __name__ == "__main__":
    print(json.dumps(timed(*json.loads(sys.argv[1]))))
