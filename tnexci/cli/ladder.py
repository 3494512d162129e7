"""The energy, the moment and the lowest poles at several D, with their error from finite D."""

import argparse
from dataclasses import asdict
from functools import partial
from typing import Any

from tnexci import plots
from tnexci.cli import arguments
from tnexci.cli.destinations import PICTURES, Kind, add_force, destinations
from tnexci.cli.optimize import add_search, typed_search
from tnexci.cli.output import CommandResult, fields, table, with_picture
from tnexci.ladder.result import Ladder
from tnexci.plots import style
from tnexci.runs.scan import scan_D


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    add = parser.add_argument_group("ladder").add_argument
    add("-D", "--D", metavar="D,D,...", default="2,3", help="ascending (default: 2,3)")
    add("--chi", metavar="N,N,...", help="one, or one for each D (default: as in a run file)")
    arguments.add_blocks(add)
    add("--k", metavar="KX,KY", help="a momentum at which to follow the poles too")
    add("--operator", metavar="NAME", action="append", help="repeatable (default: Sy)")
    add("--plot", metavar="FILE", help=f"draw the poles, or else the energy: {', '.join(PICTURES)}")
    add("--output", metavar="FILE", help="where to save the state at the largest D")
    add("--checkpoint", metavar="FOLDER", help="saved to as it goes; resumed if it exists")
    parser.set_defaults(default_operator="Sy")
    arguments.add_method(parser)
    arguments.add_symmetrize(parser)
    arguments.add_probes(parser)
    add_search(parser)
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    model, bonds = arguments.read_model(args), arguments.whole_numbers("-D", args.D)
    chis = None if args.chi is None else arguments.whole_numbers("--chi", args.chi)
    is_probed = args.k or args.operator or args.probe
    operators = list(arguments.read_probed(args, model).values()) if is_probed else None
    output, picture = destinations(args, output=Kind.STATE, plot=Kind.PICTURE)
    options = typed_search(args)
    options |= {"D": bonds, "symmetry": ",".join(args.symmetry) or "auto"}
    options["chi"] = chis[0] if chis and len(chis) == 1 else chis
    options["blocks"] = arguments.read_blocks(args)
    passed = (*arguments.read_engine(args), "memory", "checkpoint", "method", "symmetrize")
    options |= {name: getattr(args, name) for name in passed}
    ladder = scan_D(model, k=args.k, operators=operators, progress=not args.quiet, **options)
    if output is not None:
        ladder.states[-1].save(output)
    data, text = described(ladder)
    report = CommandResult(data | {"output": args.output}, text)
    return with_picture(report, picture, style.SQUARE, partial(plots.ladder, ladder))


def described(ladder: Ladder) -> tuple[dict[str, Any], str]:
    """For `--json`, and for people."""
    names = ("D", "energies", "moments", "correlation_lengths")
    data: dict[str, Any] = {name: getattr(ladder, name) for name in names}
    columns = dict(zip(("D", "energy", "moment", "correlation length"), data.values(), strict=True))
    best = {"energy": ladder.energy, "moment": ladder.moment}
    data |= {name: asdict(each) for name, each in best.items()}
    if ladder.spectra is not None:
        data |= {"k": ladder.spectra[0].k, "method": ladder.spectra[0].method, "lowest_poles": {}}
        for name, (poles, limit) in ladder.poles_by_name().items():
            data["lowest_poles"][name] = {"energies": poles, **asdict(limit)}
            columns[f"{name} pole"], best[f"{name} pole"] = poles, limit
    rows = table(list(columns), zip(*columns.values(), strict=True))
    return data, f"{rows}\n\n{fields({f'{name} at infinite D': x for name, x in best.items()})}"
