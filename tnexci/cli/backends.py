"""Which array engines can run here, and how to install the others."""

import argparse
import sys
from typing import Any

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
    found = [_probe(name, args.device) for name in names]
    rows = [[e["name"], e["version"], e["device"], e["reason"] or "ready"] for e in found]
    return CommandResult(
        {"backends": found}, table(["backend", "version", "device", "status"], rows)
    )


def _probe(name: str, device: str | None) -> dict[str, Any]:
    try:
        device, reason = get_engine(name, device).device, None
    except InputError as error:
        device, reason = None, str(error)
    return {
        "name": name,
        "available": reason is None,
        "version": getattr(sys.modules.get(name), "__version__", None),
        "device": device,
        "reason": reason,
    }
