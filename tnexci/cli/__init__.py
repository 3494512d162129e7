"""The `tnexci` command.

Each command is a module here, named after it. The first line of its docstring is its help,
`add_arguments(parser)` declares its options, and `run(args)` returns a `CommandResult` to print.
"""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from tnexci import __version__
from tnexci.cli import output
from tnexci.cli.arguments import add_common
from tnexci.cli.parser import Parser
from tnexci.errors import ConvergenceError, InputError
from tnexci.support import signals, threads
from tnexci.support.checks import one_of

COMMANDS = [
    "energy",
    "structure-factor",
    "sma",
    "spectrum",
    "velocity",
    "scan",
    "optimize",
    "ladder",
    "run",
    "fit",
    "sweep",
    "plot",
    "export",
    "inspect",
    "convert",
    "backends",
    "compare",
]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    output.tolerate_any_encoding()
    try:
        with signals.unmasked(), threads.managed(), warnings.catch_warnings():
            warnings.showwarning = output.show_warning
            return _run(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes once more as it exits, which would fail and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        output.say(f"error: {error}")
        return 2
    except ConvergenceError as error:
        output.say(f"not converged: {error}")
        return 1
    except MemoryError:
        output.say("out of memory: lower --chi, or set --memory to what is really free")
        return 1


def _run(argv: list[str]) -> int:
    parser = _parser()
    if not argv:
        parser.print_help()
        return 0
    if not argv[0].startswith("-"):
        argv[0] = one_of("command", argv[0], COMMANDS)
    args = parser.parse_args(argv)
    return output.show(args.run(args), args.json)


def _parser() -> Parser:
    parser = Parser(
        prog="tnexci",
        description="Excitation spectra and structure factors of 2D quantum magnets, from iPEPS.",
        epilog="For a command's options: tnexci COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"tnexci {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        add_common(command)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
