"""Run the benchmarks and print each figure beside its target."""

import argparse
import importlib.util
import json
import math
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.benchmarks import between, crystals, fits, measure, release
from tests.benchmarks.engines import optimiser, paths, threads
from tests.benchmarks.runs import colour_map, dry_runs, many_momenta, two_workers
from tests.support.published import Missing, state_file

# ad-peps (b1592/ad-peps at 7a2cdd5) on one core of this rate, at χ = 36 and a generic momentum:
# the time of a few columns, multiplied by their number.
BASELINE_GFLOPS = 49.2
BASELINE_SECONDS = {3: 35.9 * 161, 4: 82.0 * 511}
GENERIC, X = (0.4, 0.3), (1, 0)
FORMAT_VERSION = 1


class Bench:
    """Runs each measurement once, in a fresh process on a set number of cores."""

    def __init__(self, states, record):
        self.states, self.record, self.missed = states, record, []
        self.results = {}
        if record and record.exists():
            self.results = json.loads(record.read_text())["results"]

    def __call__(self, function, state, *args, cores=1, **options):
        name = json.dumps([function.__name__, state, args, options])
        if name not in self.results:
            cores = min(cores, len(measure.usable_cores()))
            for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
                os.environ[variable] = str(cores)
            context = multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(1, context, measure.pin, (cores,)) as pool:
                path = state and state_file(f"j1j2/{state}.json", self.states)
                found = pool.submit(function, path, *args, **options).result()
            self.results[name] = found | {"cores": cores}
            if self.record:
                stored = {"format_version": FORMAT_VERSION, "results": self.results}
                self.record.write_text(json.dumps(stored))
        return self.results[name]

    def report(self, label, text, met=None):
        verdict = {None: "", True: "met", False: "MISSED"}[met if met is None else bool(met)]
        print(f"{label:<46}{text:<78}{verdict}", flush=True)
        if verdict == "MISSED":
            self.missed.append(label)

    def distance(self, label, run, reference, judged=True):
        pole, curve = release.distance(run, reference)
        text = f"lowest pole {run['pole']:.4f}, off by {pole:.2%}; S off by {curve:.1%}"
        self.report(label, text, self.agree(run, reference) if judged else None)

    def agree(self, run, reference):
        pole, curve = release.distance(run, reference)
        return pole < 0.005 and curve < 0.05


def engines_here():
    return [name for name in ("numpy", "torch", "jax") if importlib.util.find_spec(name)]


def cost(run):
    return f"{run['seconds']:.1f} s, {run['gib']:.2f} GiB, {run['columns']} columns"


def speedup(run, bond):
    return BASELINE_SECONDS[bond] * BASELINE_GFLOPS / run["gflops"] / run["seconds"]


def every_column(bench, bond, **options):
    state = f"c4v_j2-0.0_D{bond}"
    options |= release.EVERY_COLUMN
    return bench(measure.spectrum, state, 0.0, 36, GENERIC, **options)


def report_speedup(bench, label, run, bond, target, gib=math.inf):
    ratio = speedup(run, bond)
    text = f"{cost(run)}, {run['gflops']:.0f} GFLOP/s; {ratio:.0f}× ad-peps (target {target}×)"
    bench.report(label, text, ratio >= target and run["gib"] <= gib)


def baseline(bench):
    full = every_column(bench, 3)
    report_speedup(bench, "every column, D = 3", full, 3, 30, gib=2)
    quick = bench(measure.spectrum, "c4v_j2-0.0_D3", 0.0, 27, GENERIC)
    report_speedup(bench, "same answer, D = 3, χ = 27", quick, 3, 200)
    bench.distance("  against every column at χ = 36", quick, full)


def plain(bench):
    run = every_column(bench, 3, symmetry=False)
    report_speedup(bench, "every column, D = 3, no symmetry", run, 3, 10, gib=2)


def baseline4(bench):
    report_speedup(bench, "every column, D = 4", every_column(bench, 4), 4, 20)


def engines(bench):
    times = {}
    for name in engines_here():
        kernel = bench(measure.kernel, "c4v_j2-0.0_D4", 36, name)
        text = f"{kernel['seconds'] * 1e3:.1f} ms, {kernel['share']:.1%} of the matrix-product rate"
        met = kernel["share"] >= 0.45 if name == "numpy" else None
        bench.report(f"kernel, D = 4, χ = 36, {name}", text, met)
        run = bench(measure.spectrum, "c4v_j2-0.0_D3", 0.0, 36, GENERIC, name)
        bench.report(f"S^yy, D = 3, χ = 36, {name}", cost(run))
        times[name] = run["seconds"]
    ratio = times["numpy"] / min(times.values())
    bench.report("default engine over the best", f"{ratio:.2f} (target 1.5)", ratio <= 1.5)


def growth(bench):
    def series(label, points, limit=None):
        (x0, first), *_, (x1, last) = points
        power = math.log(last["seconds"] / first["seconds"]) / math.log(x1 / x0)
        text = ", ".join(f"{x}: {run['seconds'] * 1e3:.1f} ms" for x, run in points)
        bench.report(label, f"{text}; power {power:.2f}", limit and power <= limit)

    runs = [bench(measure.kernel, "c4v_j2-0.0_D3", chi) for chi in (24, 48, 96)]
    series("kernel against χ, D = 3", [(run["chi"], run) for run in runs], limit=3)
    runs = [(d, bench(measure.kernel, f"c4v_j2-0.0_D{d}", 36)) for d in (3, 4, 5)]
    series("kernel against D, χ = 36", runs)
    runs = [(m, bench(measure.kernel, "c4v_j2-0.0_D3", 24, sites=m)) for m in (1, 2, 4)]
    series("kernel against sites, D = 3, χ = 24", runs)
    few, many = (bench(measure.memory_against_steps, "c4v_j2-0.0_D3", 36, n) for n in (10, 100))
    text = f"10 steps: {few['mib']:.1f} MiB, 100 steps: {many['mib']:.1f} MiB"
    bench.report("memory against CTM steps", text, many["mib"] < 1.05 * few["mib"])


def large(bench, state, j2, chi, smaller, seconds, gib):
    run = bench(measure.spectrum, state, j2, chi, X, cores=2, doubled=True)
    text = f"{cost(run)}, {run['cores']} core(s) (target {seconds} s, {gib} GiB)"
    bench.report(f"{state}, χ = {chi}", text, run["seconds"] < seconds and run["gib"] < gib)
    label = f"  against {run['doubled']['columns']} columns"
    bench.distance(label, run, run["doubled"])
    other = bench(measure.spectrum, state, j2, smaller, X, cores=2)
    bench.distance(f"  χ = {smaller} against it", other, run, judged=False)


def magnon(bench):
    for state, chi in (("c4v_j2-0.0_D2", 18), *((f"u1_j2-0.0_D{d}", 36) for d in (3, 4, 5))):
        run = bench(measure.spectrum, state, 0.0, chi, X, cores=2)
        text = f"lowest pole {run['pole']:.4f} of weight {run['weight']:.4f}; {cost(run)}"
        bench.report(f"{state}, χ = {run['chi']}", text)


def rpa(bench):
    for kind, limit, cases in (
        ("real", 1.3, ((3, 27, "adaptive"), (3, 12, "full"))),
        ("complex", 2.3, ((3, 12, "adaptive"), (2, 18, "full"))),
    ):
        for bond, chi, solver in cases:
            state = f"c4v_j2-0.0_D{bond}"
            run = bench(measure.both_methods, state, chi, solver, kind == "complex")
            own, other = run["rpa"], run["variational"]
            ratio = own["seconds"] / other["seconds"]
            text = "; ".join(f"{x['seconds']:.1f} s, {x['columns']} columns" for x in (own, other))
            label = f"RPA over variational, {kind}, D = {bond}, {solver}"
            bench.report(label, f"{text}: {ratio:.2f}× (target {limit}×)", ratio <= limit)


def velocity(bench):
    for state, chi in (("c4v_j2-0.0_D2", 18), ("c4v_j2-0.0_D3", 27), ("c4v_j2-0.0_D4", 24)):
        run = bench(measure.goldstone, state, chi)
        text = ", ".join(
            f"{name} {run[name]:.4f}" for name in ("lowest", "velocity", "susceptibility")
        )
        bench.report(f"{state}, χ = {run['chi']}", text)


SUITES = {
    "baseline": baseline,
    "engines": engines,
    "growth": growth,
    "d4": lambda bench: large(bench, "u1_j2-0.3_D4", 0.3, 24, 16, 60, 2),
    "neutrons": release.neutrons,
    "neutron_map": between.neutron_map,
    "frustrated": release.frustrated,
    "heisenberg": release.heisenberg,
    "large": release.large,
    "plain": plain,
    "baseline4": baseline4,
    "magnon": magnon,
    "rpa": rpa,
    "velocity": velocity,
    "optimiser": optimiser,
    "threads": threads,
    "paths": paths,
    "map": colour_map,
    "between": between.gapless_map,
    "powder": between.ferromagnet,
    "powder3": between.triangular_powder,
    "momenta": many_momenta,
    "workers": two_workers,
    "dry": dry_runs,
    "waves": crystals.waves,
    "outside": crystals.outside,
    "fit2": lambda bench: fits.quantum_fit(bench, 2),
    "fit3": lambda bench: fits.quantum_fit(bench, 3),
    "d5": lambda bench: large(bench, "u1_j2-0.3_D5", 0.3, 50, 30, 1200, 8),
    "d6": lambda bench: large(bench, "u1_j2-0.0_D6", 0.0, 72, 40, 7200, 16),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"all, or some of: {', '.join(SUITES)}")
    parser.add_argument(
        "--states", help="the folder of published states; by default, TNEXCI_STATES"
    )
    parser.add_argument("--record", type=Path, help="a JSON file to save to and to resume from")
    args = parser.parse_args()
    names = list(SUITES) if args.suites == ["all"] else args.suites or list(SUITES)[:4]
    if unknown := set(names) - set(SUITES):
        parser.error(f"unknown suite: {', '.join(sorted(unknown))}")
    try:
        state_file("j1j2/c4v_j2-0.0_D3.json", args.states)
    except (Missing, NotADirectoryError) as error:
        parser.error(str(error))
    bench = Bench(args.states, args.record)
    for name in names:
        SUITES[name](bench)
    return 1 if bench.missed else 0


if __name__ == "__main__":
    sys.exit(main())
