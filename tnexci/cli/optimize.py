"""Find a model's ground state, and save it."""

import argparse
import dataclasses
from typing import Any

from tnexci.cli import arguments
from tnexci.cli.destinations import Kind, add_force, destinations
from tnexci.cli.output import CommandResult, fields
from tnexci.ctm.environment import occupation_rows
from tnexci.ground.optimize import optimize
from tnexci.ground.options import SearchOptions
from tnexci.runs.job.state import read_search
from tnexci.runs.job.tables import SEARCHING
from tnexci.support.checks import within
from tnexci.support.expressions import parse_number
from tnexci.support.writing import writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    add = parser.add_argument_group("state").add_argument
    add("-D", "--D", type=int, metavar="D", default=2, help="the bond dimension (default: 2)")
    add("--output", metavar="FILE", help="where to save the state, such as state.h5")
    add("--chi", type=int, help="the most states on a bond of the environment (default: 4 D²)")
    arguments.add_blocks(add)
    add("--checkpoint", metavar="FILE", help="written after every step; resumed if it exists")
    add_search(parser)
    add_force(parser)


def add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("constraints").add_argument
    add(
        "--symmetry",
        metavar="NAMES",
        action="append",
        default=[],
        help="c4v, u1, z2, or two: c4v,u1",
    )
    add("--charges", metavar="LIST", help="with u1 or z2, of a bond's states, such as 0,1,-1")
    add("--dtype", metavar="TYPE", help="real or complex")
    arguments.add_frame(parser, "; auto compares the likely orders")
    add = parser.add_argument_group("search").add_argument
    add("--start", metavar="FILE", help="a state of this D or less (default: a product state)")
    for name, kind, text in (
        ("seed", int, "of the random part of the start"),
        ("tolerance", float, "the gradient at which to stop"),
        ("max_steps", int, "when to give up"),
    ):
        flag, default = "--" + name.replace("_", "-"), getattr(SearchOptions, name)
        add(flag, type=kind, metavar="N", default=default, help=f"{text} (default: {default:g})")
    add("--memory", metavar="GIB", type=float, help="the most to use (default: 90%% of the free)")


def typed_search(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as a run file's [state] would hold them."""
    typed = {key: getattr(args, key) for key in ("D", "pattern", "rotation", *SEARCHING)}
    typed["symmetry"] = [name for text in args.symmetry for name in text.split(",")]
    with within("--charges"):
        typed["charges"] = args.charges and [parse_number(x) for x in args.charges.split(",")]
    return {key: x for key, x in typed.items() if x is not None}


def run(args: argparse.Namespace) -> CommandResult:
    model = arguments.read_model(args)
    checkpoint = None if args.checkpoint is None else writable(args.checkpoint)
    (output,) = destinations(args, output=Kind.STATE)
    search = read_search(typed_search(args), model)
    engine = arguments.read_engine(args) | {"memory": args.memory}
    engine["blocks"] = arguments.read_blocks(args)
    result = optimize(
        model, **vars(search), **engine, checkpoint=checkpoint, progress=not args.quiet
    )
    if output is not None:
        result.state.save(output)
    check, compared = result.check_energy, result.candidates if result.candidates[1:] else ()
    text = {
        "energy per spin": f"{result.energy:.10g}",
        f"at chi = {result.check_chi}": None if check is None else f"{check:.10g}",
        **{f"order {n}": f"{x.energy:.6g} at D = {x.D}, {x}" for n, x in enumerate(compared, 1)},
        **occupation_rows(result.occupations),
        "gradient": result.gradient,
        "steps": len(result.history),
        "saved to": args.output or "nowhere; --output FILE keeps the state",
    }
    names: tuple[str, ...] = ("energy", "converged", "gradient", "check_chi", "check_energy")
    names += ("occupations",) * bool(result.occupations)
    data = {name: getattr(result, name) for name in names}
    data |= {"D": args.D, "chi": search.chi, "seed": args.seed, "output": args.output}
    data["history"] = [step._asdict() for step in result.history]
    data["candidates"] = [dataclasses.asdict(x) for x in result.candidates]
    failure = None if result.converged else "the state has not converged"
    return CommandResult(data, fields(text), failure)
