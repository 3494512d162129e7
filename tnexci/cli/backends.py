"""Which array engines can run here, and how to install the others."""

import argparse
import sys

from tnexci.cli.output import CommandResult, table
from tnexci.engine import engine_names, get_engine
from tnexci.errors import InputError
from tnexci.support.checks import one_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With --backend, only that engine is tried; with --device, on that device."
    parser.set_defaults(backend=None)


def run(args: argparse.Namespace) -> CommandResult:
    names = engine_names()
    if args.backend is not None:
        names = [one_of("backend", args.backend, names)]
    engines = []
    for name in names:
        try:
            device, reason = get_engine(name, args.device).device, None
        except InputError as error:
            device, reason = None, str(error)
        version = getattr(sys.modules.get(name), "__version__", None)
        about = {"name": name, "available": reason is None, "version": version}
        engines.append(about | {"device": device, "reason": reason})
    rows = [[e["name"], e["version"], e["device"], e["reason"] or "ready"] for e in engines]
    text = table(["backend", "version", "device", "status"], rows)
    return CommandResult({"backends": engines}, text)
