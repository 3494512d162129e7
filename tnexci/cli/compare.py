"""Run one job on several engines and devices, and check them against NumPy."""

import argparse
from dataclasses import asdict

from tnexci.cli.arguments import add_method, read_blocks
from tnexci.cli.destinations import Kind, add_force, destinations
from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, document, fields, save_figure, table
from tnexci.comparison.compare import REFERENCE, Comparison, compare
from tnexci.comparison.measure import Entry
from tnexci.comparison.task import Task
from tnexci.errors import InputError
from tnexci.models.bulk.momenta import momentum_of
from tnexci.plots.scans.comparison import comparison_figure
from tnexci.spectra.matrices.operators import known_operators
from tnexci.spectra.options import SpectrumOptions
from tnexci.support.checks import known_name
from tnexci.support.writing import atomic_write
from tnexci.system.momenta import format_momentum

_HEADER = ["backend", "device", "derivatives", "status", "deviation", "first run", "best run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "--backend and --device take lists here, as in --backend torch,cupy --device cuda. "
        "By default every engine is tried, on the CPU and on a GPU, and torch in both its ways."
    )
    parser.set_defaults(backend=None)
    add_job(parser)
    add = parser.add_argument_group("comparison").add_argument
    add("--k", metavar="KX,KY", default="0.4pi,0.3pi", help="the momentum (default: %(default)s)")
    add("--operator", metavar="NAME", default="Sy", help="the operator (default: Sy)")
    add("--tolerance", type=float, default=1e-6, help="the deviation allowed (default: 1e-6)")
    add("--repeats", metavar="N", type=int, default=2, help="runs on each engine (default: 2)")
    add("--output", metavar="FILE", help="save the JSON document")
    add("--plot", metavar="FILE", help="draw time, memory and deviation")
    add_method(parser)
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args)
    if isinstance(job.chi, str) or args.chi_tolerance is not None:
        raise InputError("engines are compared at one chi: give --chi as a number")
    k = momentum_of(job.model, args.k)
    operator = known_name(args.operator, known_operators(job.state.lattice), "operator")
    method = SpectrumOptions(method=args.method).method
    blocks = read_blocks(args)
    output, picture = destinations(args, output=Kind.COMPARISON, plot=Kind.PICTURE)
    backends, devices = _names("--backend", args.backend), _names("--device", args.device)
    comparison = compare(
        Task(
            job.state, job.model, job.chi, k, operator, args.max_steps, args.memory, method, blocks
        ),
        backends,
        devices,
        differentiation=args.differentiation,
        tolerance=args.tolerance,
        repeats=args.repeats,
        progress=not args.quiet,
    )
    failure = _failure(comparison, chosen=bool(backends or devices))
    about, lines = job.describe()
    data = {
        "passed": failure is None,
        "tolerance": comparison.tolerance,
        "engines": [asdict(entry) for entry in comparison.entries],
        "missing": [entry.label for entry in comparison.having("missing")],
        "reference": comparison.reference,
        **about,
        **{"chi": job.chi, "k": k, "operator": operator, "repeats": args.repeats, "method": method},
    }
    lines["job"] = f"chi = {job.chi}, {operator} at k = {format_momentum(k)}, {method}"
    parts = [fields(lines), _table(comparison), *_notes(comparison)]
    if saved := [str(file) for file in (output, picture) if file]:
        parts.append(f"Saved {' and '.join(saved)}")
    report = CommandResult(data, "\n\n".join(parts), failure)
    if output:
        with atomic_write(output) as draft:
            draft.write_text(document(report) + "\n")
    if picture:
        save_figure(comparison_figure(comparison), picture, dpi=150)
    return report


def _names(option: str, text: str | None) -> list[str] | None:
    if text is None:
        return None
    if not (names := text.lower().replace(",", " ").split()):
        raise InputError(f"{option} needs a name, or several with commas between them")
    return names


def _failure(comparison: Comparison, chosen: bool) -> str | None:
    if wrong := comparison.having("disagrees", "failed"):
        return "; ".join(f"{entry.label} {entry.status}" for entry in wrong)
    # Whoever names a GPU engine to check it must not be told that all is well.
    if chosen and comparison.having("missing") and not comparison.having("agrees"):
        return "nothing was compared: none of the engines asked for can run here"
    return None


def _table(comparison: Comparison) -> str:
    def row(entry: Entry) -> list[str | None]:
        memories = entry.peak_host_memory, entry.peak_device_memory
        return [
            *(entry.backend, entry.device, entry.differentiation, entry.status),
            None if entry.status == "reference" else f"{entry.deviation:.1e}",
            *(f"{seconds:.2f} s" for seconds in (entry.first_time, entry.time)),
            f"{entry.speed_up:.3g}",
            *(None if size is None else f"{size / 2**20:.0f} MiB" for size in memories),
        ]

    return table([*_HEADER, "speed-up", "host peak", "device peak"], map(row, comparison.measured))


def _notes(comparison: Comparison) -> list[str]:
    beyond = f"Beyond the tolerance of {comparison.tolerance:g}"
    headings = {"missing": "Missing", "failed": "Failed", "disagrees": beyond}
    notes = [
        "\n".join([f"{heading}:", *(f"  {entry.label}: {entry.reason}" for entry in entries)])
        for status, heading in headings.items()
        if (entries := comparison.having(status))
    ]
    if len(comparison.measured) == 1:
        notes.append(f"Only {REFERENCE} ran, so there was nothing to compare it with.")
    return notes
