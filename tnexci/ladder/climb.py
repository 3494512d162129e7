"""From one rung to the next, in the same way for `scan_D` and for a run."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.bonds.diagnosis import TOO_SMALL
from tnexci.errors import InputError
from tnexci.ground.options import SearchOptions
from tnexci.support.checks import as_list, whole_number
from tnexci.support.diagnostics import Diagnostic, recorded
from tnexci.system.state import IPEPS

_LOWER = "lower-rung"


def is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def bond_dimensions(given: object) -> tuple[int, ...]:
    bonds = tuple(whole_number("each D", x) for x in as_list(given, "D, such as [2, 3],"))
    if len(bonds) < 2 or any(low >= high for low, high in itertools.pairwise(bonds)):
        raise InputError(
            f"a ladder needs two or more D in ascending order, such as [2, 3], not {list(bonds)}"
        )
    return bonds


def for_each(options: Mapping[str, Any], bonds: tuple[int, ...]) -> list[dict[str, Any]]:
    """The options of each rung. `chi` may list one for each, and `charges` are the last rung's."""
    rungs = [dict(options) for _ in bonds]
    if is_list(options.get("chi")):
        if len(chis := as_list(options["chi"], "chi")) != len(bonds):
            raise InputError(
                f"chi must be one number, or one for each of the {len(bonds)} D, not {chis}"
            )
        for rung, chi in zip(rungs, chis, strict=True):
            rung["chi"] = chi
    if is_list(options.get("charges")):
        for rung, bond in zip(rungs[:-1], bonds, strict=False):
            rung["charges"] = as_list(options["charges"], "charges")[:bond]
    return rungs


def started_from(search: SearchOptions, below: IPEPS) -> SearchOptions:
    """The state brings its own frame and pattern."""
    return replace(search, start=below, rotation=None, pattern=None)


def passed_up(lines: Iterable[str], bond: int) -> Iterator[Diagnostic]:
    """The warnings of a lower rung. That its D is too small is why there is a higher one."""
    for code, message, category in map(recorded, lines):
        if code not in TOO_SMALL:
            named = message if code == _LOWER else f"at D = {bond}: {message}"
            yield Diagnostic(_LOWER, named, category)
