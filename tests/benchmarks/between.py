"""Spectra between the solved momenta: a gapless map, and two powder averages."""

import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import tnexci as tn
from tests.support.between import ferromagnet_powder, job, mean_error, product
from tests.support.paths import ROOT

SPIN = ["Sx", "Sy", "Sz"]


@contextmanager
def timed_run(tables, workers):
    """The result, and its figures. `distinct` counts the momenta that no symmetry relates."""
    with tempfile.TemporaryDirectory() as folder:
        output, start = Path(folder) / "result.h5", time.perf_counter()
        result = tn.run(tables, output, workers=workers)
        seconds = time.perf_counter() - start
        assert not result.failures
        solved = np.array(list(result.momenta))[result.solved]
        asked = {"path": None, "points": None, "grid": None, "interpolate": None, "momenta": solved}
        distinct = tn.estimate_run(tables | {"spectrum": tables["spectrum"] | asked}).distinct
        yield (
            result,
            {"seconds": seconds, "distinct": distinct, "stated": result.interpolation_error},
        )


def path_of_200(_, bond, chi, checks=24, workers=2, **options):
    """The error is the mean over momenta that were not solved, evenly spread among them."""
    options |= {"path": ["M", "X", "S", "G", "M"], "points": 200, "operators": "Sy"}
    tables = job(tn.models.j1j2(), tn.example_state(D=bond), chi, method="rpa", **options)
    with timed_run(tables, workers) as (result, found):
        start = time.perf_counter()
        assert all(
            spectrum.rank or done
            for spectrum, done in zip(result.spectra, result.solved, strict=True)
        )
        found["seconds"] += time.perf_counter() - start
        between = result.momenta.momenta[~result.solved]
        chosen = between[((np.arange(checks) + 0.5) * len(between) / checks).astype(int)]
        return found | {"error": mean_error(result, chosen, ["Sy"])}


def polarised(_):
    with timed_run(job(tn.models.j1j2(-1), product([1.0, 0]), grid=12), None) as (result, found):
        return found | {"error": ferromagnet_powder(result)}


def spiral_powder(_, bond, chi, workers=2, grid=12, **options):
    state = tn.load_state(ROOT / "tests" / "data" / f"triangular_D{bond}.h5")
    options |= {"grid": grid, "operators": SPIN}
    with timed_run(job(tn.models.triangular_j1j2(), state, chi, **options), workers) as (
        result,
        found,
    ):
        experiment, start = tn.neutron.Experiment(length=1, energy=1, fwhm=0.2), time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*come from the grid")
            powder = experiment.powder(result, np.linspace(0, 4, 200), np.linspace(0.1, 10, 100))
        assert np.isfinite(powder).all()
        found["seconds"] += time.perf_counter() - start
        return found | {"powder": np.asarray(powder).tolist()}


def spiral_map(_, chi, points, **options):
    state = tn.load_state(ROOT / "tests" / "data" / "triangular_real_D3.h5")
    options |= {"path": ["G", "K", "M", "G"], "points": points, "operators": SPIN, "method": "rpa"}
    tables = job(tn.models.triangular_j1j2(), state, chi, **options)
    del tables["spectrum"]["interpolate"]
    with timed_run(tables, 2) as (result, figures):
        errors = [spectrum.broadened_error("Sy", eta=0.1) for spectrum in result.spectra]
        return figures | {"stated": float(np.median(errors))}


def counts(run):
    return f"{run['distinct']} solved; off by {run['error']:.1%}, stated {run['stated']:.1%}"


def gapless_map(bench, bond=3, chi=27):
    run = bench(path_of_200, None, bond, chi, cores=2)
    text = f"{run['seconds']:.0f} s (target 120); {counts(run)} (target 3%)"
    met = run["seconds"] < 120 and run["error"] <= 0.03
    bench.report(f"RPA map of 200 momenta, D = {bond}, χ = {chi}", text, met)


def ferromagnet(bench):
    run = bench(polarised, None)
    text = f"{run['distinct']} solved; powder off by {run['error']:.1%} (target 3%)"
    bench.report("ferromagnet, 12 × 12, width 0.2 J", text, run["error"] <= 0.03)


def neutron_map(bench):
    for points, is_mean in ((49, False), (25, True)):
        run = bench(spiral_map, None, 27, points, cores=2, symmetrize=is_mean)
        text = f"{run['seconds'] / 60:.1f} min (target 20); median stated error {run['stated']:.0%}"
        label = f"triangular map, {points} momenta" + ", symmetrized" * is_mean
        bench.report(label, text, run["seconds"] < 1200)


def triangular_powder(bench, bond=3, chi=18):
    run = bench(spiral_powder, None, bond, chi, cores=2)
    text = f"{run['seconds'] / 60:.0f} min (target 60); {run['distinct']} solved"
    bench.report(f"triangular powder, D = {bond}, χ = {chi}", text, run["seconds"] < 3600)
