"""What a state file or a result holds, or the bonds of a model or a crystal."""

import argparse
import functools
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnexci.cli.arguments import add_legs, add_model, read_described_model
from tnexci.cli.destinations import PICTURES, Kind, add_force, destinations, kind_of
from tnexci.cli.inspect_crystal import couplings_of, layer_of, listing, one_spin_couplings
from tnexci.cli.output import CommandResult, fields, table, with_picture
from tnexci.crystals.bonds import MAX_SHELL
from tnexci.crystals.cif import is_cif, load_crystal, magnetic_elements
from tnexci.errors import InputError
from tnexci.files import describe
from tnexci.models.bonds.decomposition import (
    bonds_of,
    cell_of,
    clusters_of,
    format_couplings,
    format_numbers,
    products_of,
    sites_of,
)
from tnexci.models.bulk.model import BulkModel
from tnexci.models.file import is_model_file, summary
from tnexci.models.model import Model
from tnexci.plots.lattice import SIZE, lattice
from tnexci.runs.archive.load import load_result
from tnexci.system.momenta import format_momentum
from tnexci.system.spins import MAX_PHYSICAL_DIM

_Row = tuple[dict[str, ArrayLike], dict[str, np.ndarray]]  # where, and the couplings there


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("state", metavar="FILE", nargs="?", help="a state, result, model, run or CIF file")
    add_legs(add)
    add_model(parser, default=None)
    add(
        "--spins",
        metavar="ATOMS",
        help="of a CIF file, such as Cu1,Cu2 or Fe=5/2 (default: guessed)",
    )
    add("--shells", metavar="N", type=int, default=4, help="of a crystal, to list (default: 4)")
    add("--plot", metavar="FILE", help=f"draw a model's lattice and bonds: {', '.join(PICTURES)}")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    if (args.state is None) == (args.model is None):
        raise InputError("give either a file to inspect, or a model with --model")
    if not 1 <= args.shells <= MAX_SHELL:
        raise InputError(f"--shells must be from 1 to {MAX_SHELL}, not {args.shells}")
    is_model = args.state is None or is_model_file(args.state)
    is_crystal = not is_model and is_cif(args.state)
    if args.spins is not None and not is_crystal:
        raise InputError("--spins goes only with a CIF file")
    if args.legs is not None and (is_model or is_crystal):
        raise InputError("--legs goes with a state file, not with a model")
    if is_crystal:
        return _cif(args)
    if is_model:
        args.model, args.state = args.model or args.state, None
        return _model(args)
    if args.plot or args.set:
        raise InputError("--plot and --set go with a model, not with a state file")
    return _result(args.state) if kind_of(args.state) is Kind.RESULT else _state(args)


def _result(path: str) -> CommandResult:
    result = load_result(path)
    names = "job", "energy", "solved", "failures", "interpolation_error", "versions"
    data = {"format": "result"} | {name: getattr(result, name) for name in names}
    return CommandResult(data | {"warnings": list(map(str, result.warnings))}, str(result))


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


def _cif(args: argparse.Namespace) -> CommandResult:
    if args.set:
        raise InputError("--set goes with a model, not with a CIF file")
    (picture,) = destinations(args, plot=Kind.PICTURE)
    words = args.spins.replace(",", " ").split() if args.spins else magnetic_elements(args.state)
    if not words:
        raise InputError(f"{args.state}: name its magnetic atoms, as in --spins Cu1 or --spins Fe")
    named = [word.partition("=") for word in words]
    crystal = load_crystal(args.state, [{"label": x, "spin": size or 0.5} for x, _, size in named])
    head = {}
    if not args.spins and len(words) > 1:
        head["guessed"] = (
            f"that {' and '.join(words)} are magnetic. The numbers of the shells depend on that: "
            "if one has no spin, name the others with --spins"
        )
    report = listing(head, crystal, args.shells, is_sized=all(size for *_, size in named))
    return _drawn(report, picture, crystal)


def _model(args: argparse.Namespace) -> CommandResult:
    """Everything shown is read back from the matrices, so it is what a calculation would use."""
    model, written = read_described_model(args)
    (picture,) = destinations(args, plot=Kind.PICTURE)
    head = {"model": summary(written, model)}
    if isinstance(model, BulkModel) and model.crystal is not None:
        report = listing(head, model.crystal, args.shells, model)
    else:
        report = _on_lattice(head, model)
    return _drawn(
        report._replace(data={**report.data, "parameters": model.parameters}), picture, model
    )


def _drawn(report: CommandResult, picture: Path | None, what: Any) -> CommandResult:
    report = report._replace(data={**report.data, "plot": None})
    return with_picture(report, picture, SIZE, functools.partial(lattice, what))


def _on_lattice(head: dict[str, str], model: Model) -> CommandResult:
    lines, data = head | {"vectors": format_numbers(model.lattice.vectors)}, dict[str, Any]()
    chosen: dict[str, str] = {}
    if isinstance(model, BulkModel):
        if model.physical_dim > MAX_PHYSICAL_DIM:
            return _too_large(lines, model)
        (chosen, data), model = layer_of(model), model.layer.inner
    cell = [list(row) for row in cell_of(model).pattern]
    if particles := model.lattice.particles:
        lines["cell"] = f"{cell}, of {particles} sites"
        terms: list[_Row] = [({"sites": at}, products) for at, products in products_of(model)]
        return _report(model, lines, {"cell": cell, "particles": particles}, {"terms": terms})
    sites: list[_Row] = [
        ({"site": s.site, "position": s.position, "spin": s.spin}, s.couplings)
        for s in sites_of(model)
    ]
    bonds: list[_Row] = [
        ({"sites": b.sites, "displacement": b.displacement, "length": b.length}, b.couplings)
        for b in bonds_of(model)
    ]
    clusters: list[_Row] = [({"tensors": c.tensors}, c.couplings) for c in clusters_of(model)]
    lines["cell"] = f"{cell}, with {len(sites)} spin(s) and {len(bonds)} bond(s)"
    listed = {"sites": sites, "bonds": bonds, "clusters": clusters}
    return _report(model, lines | chosen, data | {"cell": cell}, listed)


def _too_large(head: dict[str, str], model: BulkModel) -> CommandResult:
    """For a cell with more states than a tensor can hold. Its spins are listed by number."""
    magnet, (lines, data) = model.magnet, layer_of(model)
    sites: list[_Row] = [
        ({"site": n, "position": place, "spin": (dim - 1) / 2}, one_spin_couplings(magnet, n))
        for n, (place, dim) in enumerate(zip(magnet.places, magnet.dims, strict=True))
    ]
    bonds: list[_Row] = []
    for (i, j, cell), couplings in itertools.islice(couplings_of(magnet).items(), 0, None, 2):
        step = magnet.places[j] + cell @ magnet.vectors - magnet.places[i]
        bonds.append(
            ({"sites": (i, j), "displacement": step, "length": math.hypot(*step)}, couplings)
        )
    return _report(model, head | lines, data, {"sites": sites, "bonds": bonds})


def _report(
    model: Model, lines: dict[str, str], data: dict[str, Any], listed: dict[str, list[_Row]]
) -> CommandResult:
    geometry = {"name": model.lattice.name, "vectors": model.lattice.vectors}
    data = {"format": "model", "lattice": geometry} | data
    data |= {name: [{**where, **what} for where, what in rows] for name, rows in listed.items()}
    parts = [fields(lines), *(_table(rows) for rows in listed.values() if rows)]
    return CommandResult(data, "\n\n".join(parts))


def _table(rows: list[_Row]) -> str:
    cells = [
        [*map(format_numbers, where.values()), format_couplings(what) or "none"]
        for where, what in rows
    ]
    return table([*rows[0][0], "couplings"], cells)
