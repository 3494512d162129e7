"""Numbers, patterns, frames and paths as people type them, on the command line or in a run file."""

import re

from tnexci.errors import InputError
from tnexci.models.alternatives import same_frame
from tnexci.models.model import Model
from tnexci.support.checks import known_name
from tnexci.support.text import quote
from tnexci.system.frame import Spiral
from tnexci.system.lattice import LATTICES, Lattice
from tnexci.system.state import IPEPS

PATH_POINTS = 25  # on a path whose number of points is left out


def parse_pattern(typed: str) -> list[list[int]]:
    """Rows of tensor numbers, as in `0,1/1,0` or `[[0,1],[1,0]]`."""
    text = re.sub(r"[\])]\s*,?\s*[\[(]", "/", typed).strip("\ufeff \r\n\t'\"[](),")
    rows = [re.split(r"\s*,\s*|\s+", row.strip()) for row in re.split("[/;]", text)]
    if not all(re.fullmatch("0|[1-9][0-9]{0,3}", number) for row in rows for number in row):
        raise InputError(
            f"cannot read the pattern {quote(typed)}: write rows of tensor numbers, "
            "such as 0,1/1,0 or [[0,1],[1,0]]"
        )
    return [list(map(int, row)) for row in rows]


def parse_rotation(text: str, lattice: Lattice) -> Spiral | str | None:
    """`neel`, `none`, or a spiral such as `pi,0` or `K:z`."""
    q, colon, axis = text.strip().partition(":")
    if len(q) > 2 and q.isalpha() and q.lower() != "gamma":
        if colon:
            raise InputError("only a wave vector takes an axis, as in pi,pi:z")
        name = known_name(q.casefold().replace("é", "e"), ["neel", "none"], "rotation")
        return None if name == "none" else name
    return Spiral(lattice.momentum(q), axis if colon else "y")


def confirm_no_rotation(state: IPEPS) -> None:
    """For a typed `none`. To the loaders, None means to take the rotation that a file records."""
    if not same_frame(None, state):
        raise InputError(
            f"the rotation none contradicts the file, which records {state.rotation}; leave it "
            "out, or make a file without one by tnexci convert with --unfold or --bare"
        )


def lattice_to_load(given: Lattice | str | None, model: Model | None) -> Lattice | str | None:
    """The model's if none is given, but not the square one, which could contradict a file's own."""
    if given is None and model is not None and model.lattice != LATTICES["square"]:
        return model.lattice
    return given


def parse_corners(text: str) -> list[str]:
    """Split at the commas outside brackets, or at dashes, arrows and spaces if there are none."""
    if "," not in text:
        return re.split(r"[-–>→\s]+", text.strip())
    corners, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            corners.append("")
        else:
            corners[-1] += character
    if any(re.match(r"\s*([-+−.0-9π]|pi)", corner, re.IGNORECASE) for corner in corners):
        raise InputError("put a corner's two components in brackets, as in 'G,(pi/2,0),M'")
    return corners
