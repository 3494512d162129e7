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

ROOT, RELEASE = Path(__file__).resolve().parents[2], "a6d628b"
OMEGA, GENERIC = np.linspace(0, 10, 1001), [0.4 * np.pi, 0.3 * np.pi]
EVERY_COLUMN = {"solver": "full", "solve_tolerance": 1e-6}
SPIN = ["Sx", "Sy", "Sz"]
MODELS = {
    "triangular_real_D3": tn.models.triangular_j1j2,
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


def summary(spectrum, operator="Sy"):
    pole = spectrum.lowest_pole(operator)
    return {
        "solver": spectrum.solver,
        "columns": spectrum.columns,
        "pole": pole.energy,
        "weight": pole.weight,
        "curve": spectrum.broadened(operator, OMEGA, eta=0.1).tolist(),
        "stated": spectrum.broadened_error(operator, eta=0.1),
    }


def distance(result, reference):
    """Relative differences in the lowest pole and, in L1, in S(k, ω)."""
    change = np.abs(np.subtract(result["curve"], reference["curve"])).sum()
    return abs(result["pole"] / reference["pole"] - 1), change / np.sum(reference["curve"])


def loaded(path, case):
    """`case` names a state of the tests, or is J2 for the state at `path`."""
    if case in MODELS:
        return tn.load_state(ROOT / f"tests/data/{case}.h5"), MODELS[case]()
    return tn.load_state(path, rotation="neel"), tn.models.j1j2(j2=case)


def timed(path, case, chi, k, options):
    """From the call of `contract`. The operator is Sy, unless the options name others."""
    (state, model), options = loaded(path, case), {"operators": ["Sy"]} | options
    start = time.process_time()
    spectrum = tn.excitations(tn.contract(state, chi), model, k, **options)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    each = {op: summary(spectrum, op) for op in options["operators"]}
    return {"seconds": seconds, "gib": peak / 2**20, "columns": spectrum.columns, "each": each}


def timed_then(path, *args):
    return in_the_release(__file__, str(path), *args)


def row(bench, label, target, state, case, chi, k, **options):
    """A ratio counts only if the result is as near to a much tighter solve as it claims to be."""
    new, old = (bench(timer, state, case, chi, k, options) for timer in (timed, timed_then))
    ratio = old["seconds"] / new["seconds"]
    text = " against ".join(
        f"{run['seconds']:.1f} s, {run['gib']:.2f} GiB, {run['columns']} columns"
        for run in (new, old)
    )
    bench.report(label, f"{text}: {ratio:.1f}× (target {target}×)", ratio >= target)
    tight = old
    if options.get("solver") != "full" and old["columns"] < 3 * new["columns"]:
        more = {"tolerance": 0.04, "min_columns": 2 * new["columns"]}
        tight = bench(timed, state, case, chi, k, options | more)
    for name, run in new["each"].items():
        (pole, curve), before = distance(run, tight["each"][name]), old["each"][name]["stated"]
        text = f"lowest pole {run['pole']:.4f}, off by {pole:.2%}; S off by {curve:.1%}, "
        text += f"stated {run['stated']:.1%} (before, {before:.1%})"
        is_honest = pole < 0.005 and curve <= run["stated"] <= 1.3 * before
        bench.report(f"  {name} against {tight['columns']} columns", text, is_honest)
    return new, old


def neutrons(bench):
    case = None, "triangular_real_D3", 27, [2.3, 0.7]
    row(bench, "triangular RPA, D = 3, χ = 27", 8, *case, operators=SPIN, method="rpa")


def frustrated(bench):
    row(bench, "J2 = 0.5, D = 3, χ = 36", 1, "u1_j2-0.5_D3", 0.5, 36, GENERIC)
    row(bench, "J2 = 0.3, D = 4, χ = 48", 4, "u1_j2-0.3_D4", 0.3, 48, GENERIC)
    for case, chi in (("triangular_D3", 27), ("supersolid_D3", 18)):
        row(bench, f"{case}, χ = {chi}", 1, None, case, chi, "M")


def heisenberg(bench):
    row(bench, "same answer, D = 3, χ = 27", 1, "c4v_j2-0.0_D3", 0.0, 27, GENERIC)
    row(bench, "every column, D = 3, χ = 36", 1, "c4v_j2-0.0_D3", 0.0, 36, GENERIC, **EVERY_COLUMN)


def large(bench):
    new, old = row(bench, "J2 = 0.3, D = 5, χ = 50", 6, "u1_j2-0.3_D5", 0.3, 50, "X")
    share = new["gib"] / old["gib"]
    bench.report("  memory", f"{share:.2f}× (target 0.5×)", share <= 0.5)


if __name__ == "__main__":
    print(json.dumps(timed(*json.loads(sys.argv[1]))))
