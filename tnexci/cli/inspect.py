"""What a state file holds and leaves for you to give, or the spins and bonds of a model."""

import argparse
import re

import numpy as np
from numpy.typing import ArrayLike

from tnexci.cli.arguments import add_legs, add_model, read_described_model
from tnexci.cli.destinations import PICTURES, Kind, add_force, destinations
from tnexci.cli.output import CommandResult, drawing, fields, table
from tnexci.errors import InputError
from tnexci.files import describe
from tnexci.models.bonds.decomposition import (
    bonds_of,
    cell_of,
    clusters_of,
    format_couplings,
    format_numbers,
    sites_of,
)
from tnexci.models.file import summary
from tnexci.plots.lattice import SIZE, lattice
from tnexci.support.text import head_of
from tnexci.system.momenta import format_momentum

_Row = tuple[dict[str, ArrayLike], dict[str, np.ndarray]]  # where, and the couplings there


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("state", metavar="FILE", nargs="?", help="a state file, or a model or run file (.toml)")
    add_legs(add)
    add_model(parser, default=None)
    add("--plot", metavar="FILE", help=f"draw a model's lattice and bonds: {', '.join(PICTURES)}")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    if (args.state is None) == (args.model is None):
        raise InputError("give either a file to inspect, or a model with --model")
    if args.state is None or is_model_file(args.state):
        args.model, args.state = args.model or args.state, None
        return _model(args)
    if args.plot or args.set:
        raise InputError("--plot and --set go with a model, not with a state file")
    return _state(args)


def is_model_file(path: str) -> bool:
    """By its name, or else by what it holds."""
    has_model = re.search(r"(?im)^[ \t]*\[+[ \t]*model\b", head_of(path))
    return path.lower().endswith(".toml") or bool(has_model)


def _state(args: argparse.Namespace) -> CommandResult:
    about = describe(args.state, legs=args.legs)
    missing, spiral = about["not_recorded"], about["rotation"]
    lines = {name: value for name, value in about.items() if name != "not_recorded"}
    lines["rotation"] = f"{format_momentum(spiral['q'])}:{spiral['axis']}" if spiral else "none"
    if spiral and "lattice" in missing:
        lines["rotation"] += " for a step east and a step south"
    lines |= {name: f"not recorded; see --{name}" for name in missing}
    if "shapes" in missing:
        lines["shapes"] = "not recorded; they follow from the pattern"
    else:
        lines["shapes"] = f"{about['shapes']} (physical, north, east, south, west)"
    return CommandResult(about, fields(lines))


def _model(args: argparse.Namespace) -> CommandResult:
    """Everything shown is read back from the matrices, so it is what a calculation would use."""
    if args.legs is not None:
        raise InputError("--legs goes with a state file, not with a model")
    model, written = read_described_model(args)
    (picture,) = destinations(args, plot=Kind.PICTURE)
    cell = [list(row) for row in cell_of(model).pattern]
    sites: list[_Row] = [
        ({"site": s.site, "position": s.position, "spin": s.spin}, s.couplings)
        for s in sites_of(model)
    ]
    bonds: list[_Row] = [
        ({"sites": b.sites, "displacement": b.displacement, "length": b.length}, b.couplings)
        for b in bonds_of(model)
    ]
    clusters: list[_Row] = [({"tensors": c.tensors}, c.couplings) for c in clusters_of(model)]
    listed = {"sites": sites, "bonds": bonds, "clusters": clusters}
    geometry = {"name": model.lattice.name, "vectors": model.lattice.vectors}
    data = {"format": "model", "lattice": geometry, "cell": cell, "plot": args.plot}
    data |= {name: [{**where, **what} for where, what in rows] for name, rows in listed.items()}
    lines = {
        "model": summary(written, model),
        "vectors": format_numbers(model.lattice.vectors),
        "cell": f"{cell}, with {len(sites)} spin(s) and {len(bonds)} bond(s)",
    }
    parts = [fields(lines), *(_table(rows) for rows in listed.values() if rows)]
    if picture:
        with drawing(picture, SIZE, dpi=200) as ax:
            lattice(model, ax=ax)
        parts.append(f"Saved {picture}")
    return CommandResult(data, "\n\n".join(parts))


def _table(rows: list[_Row]) -> str:
    cells = [
        [*map(format_numbers, where.values()), format_couplings(what) or "none"]
        for where, what in rows
    ]
    return table([*rows[0][0], "couplings"], cells)
