"""Write the poles and weights in a result as CSV."""

import argparse

from tnexci.cli.output import CommandResult
from tnexci.runs.archive.result import load_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="what tnexci run wrote")
    parser.add_argument("output", metavar="OUTPUT", help="the table to write, such as poles.csv")


def run(args: argparse.Namespace) -> CommandResult:
    load_result(args.result).to_csv(args.output)
    return CommandResult({"output": args.output}, f"Saved {args.output}")
