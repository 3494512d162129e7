"""Find a model's ground state, and save it."""

import argparse
import inspect

from tnexci.cli import arguments
from tnexci.cli.destinations import Kind, add_force, destination, require_distinct
from tnexci.cli.output import CommandResult, fields
from tnexci.files.notation import unrotated_pattern
from tnexci.ground.optimize import optimize
from tnexci.ground.start import starting_state
from tnexci.support.checks import within
from tnexci.support.writing import writable
from tnexci.system.momenta import parse_number

_DEFAULTS = {name: p.default for name, p in inspect.signature(optimize).parameters.items()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    add = parser.add_argument_group("state").add_argument
    add("-D", "--D", type=int, metavar="D", default=2, help="the bond dimension (default: 2)")
    add("--output", metavar="FILE", help="where to save the state, such as state.h5")
    add("--symmetry", metavar="NAMES", action="append", default=[], help="c4v, u1 or c4v,u1")
    add("--charges", metavar="LIST", help="with u1, the Sz of a bond's states, such as 0,1,-1")
    add("--dtype", metavar="TYPE", help="real or complex")
    arguments.add_frame(parser)
    add = parser.add_argument_group("search").add_argument
    add("--chi", type=int, help="the most states on a bond of the environment (default: 4 D²)")
    add("--start", metavar="FILE", help="a state of this D or less (default: a product state)")
    add("--checkpoint", metavar="FILE", help="written after every step; resumed if it exists")
    for name, kind, text in (
        ("seed", int, "of the random part of the start"),
        ("tolerance", float, "the gradient at which to stop"),
        ("max_steps", int, "when to give up"),
    ):
        flag, default = "--" + name.replace("_", "-"), _DEFAULTS[name]
        add(flag, type=kind, metavar="N", default=default, help=f"{text} (default: {default:g})")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    model, chi = arguments.read_model(args), 4 * args.D**2 if args.chi is None else args.chi
    output = destination(args.output, Kind.STATE, args.force)
    checkpoint = None if args.checkpoint is None else writable(args.checkpoint)
    require_distinct({"--checkpoint": checkpoint, "--output": output})
    rotation, pattern = arguments.read_rotation(args, model.lattice), arguments.read_pattern(args)
    start = starting_state(args.start, model, rotation, pattern)
    if args.rotation is not None and rotation is None:
        pattern = unrotated_pattern(start, pattern)
    with within("--charges"):
        charges = args.charges and [parse_number(part) for part in args.charges.split(",")]
    result = optimize(
        model,
        args.D,
        chi,
        rotation,
        pattern,
        args.seed,
        symmetry=[name for text in args.symmetry for name in text.split(",")],
        charges=charges,
        dtype=args.dtype,
        start=start,
        tolerance=args.tolerance,
        max_steps=args.max_steps,
        checkpoint=checkpoint,
        backend=args.backend,
        device=args.device,
        progress=not args.quiet,
    )
    if output is not None:
        result.state.save(output)
    check = result.check_energy
    text = {
        "energy per spin": f"{result.energy:.10g}",
        f"at chi = {result.check_chi}": None if check is None else f"{check:.10g}",
        "gradient": result.gradient,
        "steps": len(result.history),
        "saved to": args.output or "nowhere; --output FILE keeps the state",
    }
    names = ("energy", "converged", "gradient", "check_chi", "check_energy")
    data = {name: getattr(result, name) for name in names}
    data |= {"D": args.D, "chi": chi, "seed": args.seed, "output": args.output}
    data["history"] = [step._asdict() for step in result.history]
    failure = None if result.converged else "the state has not converged"
    return CommandResult(data, fields(text), failure)
