"""Which array engines can run here, and how to install the others."""

import argparse
import sys

from tnexci.cli.output import CommandResult, table
from tnexci.engine import differentiations, engine_names, get_engine
from tnexci.errors import InputError
from tnexci.support.checks import one_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With --backend, only that engine is tried; with --device, on that device."
    parser.set_defaults(backend=None)


def run(args: argparse.Namespace) -> CommandResult:
    names = engine_names()
    if args.backend is not None:
        names = [one_of("backend", args.backend, names)]
    engines, ways = [], []
    for name in names:
        try:
            engine, reason = get_engine(name, args.device, args.differentiation), None
            device, taken = engine.device, engine.differentiation
            ways.append([name, taken, ", ".join(differentiations(engine))])
        except InputError as error:
            device, taken, reason = None, None, str(error)
        version = getattr(sys.modules.get(name), "__version__", None)
        about = {"name": name, "available": reason is None, "version": version, "device": device}
        engines.append(about | {"differentiation": taken, "reason": reason})
    rows = [[e["name"], e["version"], e["device"], e["reason"] or "ready"] for e in engines]
    text = table(["backend", "version", "device", "status"], rows)
    text += "\n\n" + table(["backend", "differentiation", "choices"], ways) if ways else ""
    return CommandResult({"backends": engines}, text)
