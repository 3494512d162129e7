"""The energy, the correlation length and the lowest poles at several chi."""

import argparse
from functools import partial
from typing import Any

from tnexci.cli.arguments import add_method, add_probes, read_blocks, read_probed, whole_numbers
from tnexci.cli.destinations import PICTURES, Kind, add_force, destinations
from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, fields, table, with_picture
from tnexci.plots import style
from tnexci.plots.scans.chi import chi_scan, pole_and_error
from tnexci.spectra.scan import scan_chi


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser, one_chi=False)
    add = parser.add_argument_group("scan").add_argument
    add("--chi", dest="chis", metavar="N,N,...", required=True, help="such as 8,12,18")
    add("--k", metavar="KX,KY", help="a momentum at which to follow the poles too")
    add("--operator", metavar="NAME", action="append", help="repeatable (default: Sy)")
    add("--plot", metavar="FILE", help=f"draw the poles, or else the energy: {', '.join(PICTURES)}")
    parser.set_defaults(default_operator="Sy")
    add_probes(parser)
    add_method(parser)
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args)
    chis = whole_numbers("--chi", args.chis)
    named = read_probed(args, job.model) if args.k or args.operator or args.probe else {}
    operators = list(named.values()) or None
    (picture,) = destinations(args, plot=Kind.PICTURE)
    passed = ("backend", "device", "differentiation", "max_steps", "memory", "method")
    options = {name: getattr(args, name) for name in passed}
    options["blocks"] = read_blocks(args)
    scan = scan_chi(
        job.state, job.model, chis, args.k, operators, progress=not args.quiet, **options
    )
    header = ["chi", "energy", "correlation length", "truncation error"]
    names = ("chis", "energies", "correlation_lengths", "truncation_errors")
    data: dict[str, Any] = {name: getattr(scan, name).tolist() for name in names}
    columns = [*data.values()]
    columns[1] = [f"{energy:.10g}" for energy in scan.energies]
    about, lines = job.describe()
    if scan.spectra is not None:
        data |= {"k": scan.spectra[0].k, "method": scan.spectra[0].method, "lowest_poles": {}}
        lines["errors"] = "from finite chi, the cut and the solver; they leave out finite D"
        for operator in named:
            poles = [pole_and_error(spectrum, operator) for spectrum in scan.spectra]
            energies, errors = zip(*poles, strict=True)
            data["lowest_poles"][operator] = {"energies": energies, "errors": errors}
            header += [f"{operator} pole", "error"]
            columns += [energies, errors]
    text = f"{fields(lines)}\n\n{table(header, zip(*columns, strict=True))}"
    report = CommandResult(data | about, text)
    return with_picture(report, picture, style.SQUARE, partial(chi_scan, scan))
