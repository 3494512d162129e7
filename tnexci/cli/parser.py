"""argparse, made to read arguments as they are typed and to fail with one message."""

import argparse
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from tnexci.errors import InputError
from tnexci.support.checks import nearest_name
from tnexci.support.expressions import parse_number

# argparse takes any word with a leading minus for an option, unless it is a plain number.
_NEGATIVE = re.compile(r"-(?:[0-9.(\\π𝜋√]|pi|sqrt|np\.|numpy\.|math\.)", re.IGNORECASE)


def _number(text: str) -> float:
    """Also reads 1d-3, 1/2 and pi. argparse would hide the cause in any other error."""
    try:
        return parse_number(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break when a later release adds a similar option.
        super().__init__(allow_abbrev=False, **options)
        self.register("type", float, _number)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        argv = self._joined(args)
        if self._subparsers is None:
            self._check_options(argv)
        return super().parse_known_args(argv, namespace)

    def _joined(self, typed: Iterable[str]) -> list[str]:
        """Attach `-pi,0` to its option, and mend `pi, 0`, which the shell has split."""
        argv: list[str] = []
        for word in typed:
            last = argv[-1] if argv else ""
            if self._takes_value(last) and (_NEGATIVE.match(word) or word.endswith(",")):
                argv[-1] += f"={word}"
            elif last.startswith("--") and last.endswith(",") and not word.startswith("--"):
                argv[-1] += word
            else:
                argv.append(word)
        return argv

    def _takes_value(self, option: str) -> bool:
        action = self._option_string_actions.get(option)
        return action is not None and action.nargs is None

    def _check_options(self, argv: list[str]) -> None:
        """Name an unknown option before argparse takes its value for a file."""
        known = self._option_string_actions
        for word in argv[: argv.index("--")] if "--" in argv else argv:
            name = word.partition("=")[0]
            if name.startswith("--") and name not in known:
                nearest = nearest_name(name, known, 0.6)
                self.error(f"unknown option {name}" + (f"; is it {nearest}?" if nearest else ""))
