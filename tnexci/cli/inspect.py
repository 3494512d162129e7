"""What a state file holds, and what it leaves for you to give."""

import argparse

from tnexci.cli.arguments import add_legs
from tnexci.cli.output import CommandResult, fields
from tnexci.files import describe
from tnexci.system.momenta import format_momentum


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("state", metavar="STATE", help="a state file")
    add_legs(parser.add_argument)


def run(args: argparse.Namespace) -> CommandResult:
    found = describe(args.state, legs=args.legs)
    missing, spiral = found["not_recorded"], found["rotation"]
    lines = {name: value for name, value in found.items() if name != "not_recorded"}
    lines["rotation"] = f"{format_momentum(spiral['q'])}:{spiral['axis']}" if spiral else "none"
    if spiral and "lattice" in missing:
        lines["rotation"] += " for a step east and a step south"
    lines |= {name: f"not recorded; see --{name}" for name in missing}
    if "shapes" in missing:
        lines["shapes"] = "not recorded; they follow from the pattern"
    else:
        lines["shapes"] = f"{found['shapes']} (physical, north, east, south, west)"
    return CommandResult(found, fields(lines))
