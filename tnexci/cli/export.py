"""Write the poles and weights in a result as CSV."""

import argparse

from tnexci.cli.destinations import Kind, add_force, destination, require_distinct
from tnexci.cli.output import CommandResult
from tnexci.runs.archive.load import load_result
from tnexci.runs.archive.table import write_poles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="what tnexci run wrote")
    parser.add_argument("output", metavar="OUTPUT", help="the table to write, such as poles.csv")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    require_distinct({"the result": args.result, "OUTPUT": args.output})
    destination(args.output, Kind.TABLE, args.force)
    write_poles(load_result(args.result), args.output)
    return CommandResult({"output": args.output}, f"Saved {args.output}")
