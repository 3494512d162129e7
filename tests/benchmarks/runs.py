"""Whole runs: a map from nothing, many momenta, two workers, and what dry runs foretell."""

import contextlib
import io
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import tnexci as tn
from tests.support.paths import ROOT
from tnexci import cli

EXAMPLE = ROOT / "docs" / "examples" / "heisenberg.toml"


def from_nothing(_, job):
    """One command, with the text of this run file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("job.toml").write_text(job, encoding="utf-8")
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            status = cli.main(["run", "job.toml", "--workers", "2", "--plot", "map.png"])
        seconds, result = time.perf_counter() - start, tn.load_result("job.h5")
        assert status == 0 and Path("map.png").stat().st_size
        pole = result.spectra[result.labels.index("X")].lowest_pole("Sy").energy
        momenta = len(result.spectra)
    return {"seconds": seconds, "momenta": momenta, "energy": result.energy, "pole": pole}


def general_momenta(path, chi, count, workers=None):
    """From the call of `run` to its result. No symmetry relates any two of the momenta."""
    # Sorted, so that they lie in one wedge of the zone.
    momenta = np.sort(np.random.default_rng(0).uniform(0.1, 3, (count, 2)))
    job = {
        "model": {"name": "j1j2"},
        "state": {"file": path, "rotation": "neel"},
        "contraction": {"chi": chi},
        "spectrum": {"momenta": momenta, "operators": "Sy"},
    }
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = tn.run(job, Path(folder) / "result.h5", workers=workers)
        seconds = time.perf_counter() - start
    assert not result.failures
    return {"seconds": seconds, "mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10}


def colour_map(bench, job=None):
    run = bench(from_nothing, None, job or EXAMPLE.read_text(encoding="utf-8"), cores=2)
    text = (
        f"{run['seconds'] / 60:.1f} min on {run['cores']} core(s) (target 30); "
        f"energy {run['energy']:.5f}, magnon at X {run['pole']:.3f}"
    )
    bench.report(f"from nothing to a map of {run['momenta']} momenta", text, run["seconds"] < 1800)


def many_momenta(bench, chi=16, count=25):
    few, many = (bench(general_momenta, "c4v_j2-0.0_D2", chi, n) for n in (count, 10 * count))
    each = few["seconds"] / count, many["seconds"] / (10 * count)
    label = f"{count} and {10 * count} momenta, D = 2, χ = {chi}"
    bench.report(label, f"{each[0]:.3f} and {each[1]:.3f} s each", each[1] < 1.1 * each[0])
    text = f"{few['mib']:.0f} and {many['mib']:.0f} MiB"
    bench.report("  peak memory", text, many["mib"] < 1.1 * few["mib"])


def two_workers(bench, bond=3, chi=18, count=20):
    """The single worker has both cores too, for its matrix products."""
    state = f"c4v_j2-0.0_D{bond}"
    one, two = (bench(general_momenta, state, chi, count, n, cores=2) for n in (1, 2))
    ratio = one["seconds"] / two["seconds"]
    text = (
        f"{one['seconds']:.1f} and {two['seconds']:.1f} s on {two['cores']} core(s): "
        f"{ratio:.2f}× (target 1.6×)"
    )
    bench.report(f"1 and 2 workers, {count} momenta, D = {bond}, χ = {chi}", text, ratio >= 1.6)


def _stored(name):
    return {"file": str(ROOT / "tests" / "data" / f"{name}.h5")}


# The model, the state, χ and the spectrum of jobs that are unlike each other.
FORECAST = {
    "D = 2, a path": (
        {"name": "j1j2"},
        {"example": 2},
        16,
        {"path": ["M", "X", "G"], "points": 20},
    ),
    "D = 3, one momentum": ({"name": "j1j2"}, {"example": 3}, 36, {"momenta": "0.4pi,0.3pi"}),
    "D = 3, every column": (
        {"name": "j1j2"},
        {"example": 3},
        18,
        {"momenta": "0.4pi,0.3pi", "solver": "full"},
    ),
    "J2 = 0.3, from nothing": (
        {"name": "j1j2", "j2": 0.3},
        {"D": 2},
        16,
        {"path": ["M", "X"], "points": 8, "method": "rpa"},
    ),
    "triangular, D = 3": (
        {"name": "triangular_j1j2"},
        _stored("triangular_D3"),
        27,
        {"momenta": "M"},
    ),
    "triangular, from nothing": (
        {"name": "triangular_j1j2"},
        {"D": 2},
        12,
        {"path": ["K", "M"], "points": 4, "method": "rpa"},
    ),
}


def beside_its_estimate(_, name):
    model, state, chi, spectrum = FORECAST[name]
    job = {"model": model, "state": state, "contraction": {"chi": chi}}
    job["spectrum"] = spectrum | {"operators": "Sy"}
    expected = tn.estimate_run(job).seconds
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        assert not tn.run(job, Path(folder) / "result.h5").failures
        return {"seconds": time.perf_counter() - start, "expected": expected}


def dry_runs(bench):
    for name in FORECAST:
        run = bench(beside_its_estimate, None, name)
        ratio = run["expected"] / run["seconds"]
        text = (
            f"{run['expected']:.1f} s for {run['seconds']:.1f} s: {ratio:.2f}× (target within 2×)"
        )
        bench.report(f"dry run: {name}", text, 0.5 <= ratio <= 2)
