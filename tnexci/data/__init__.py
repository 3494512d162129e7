"""States that tnexci optimised itself. README.md, beside them, has the commands."""

from importlib.resources import as_file, files

from tnexci.errors import InputError
from tnexci.support.checks import whole_number
from tnexci.support.hdf5 import open_file
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state


def example_state(D: int = 2) -> IPEPS:
    """The square-lattice Heisenberg state at D = 2, 3 or 4: real, C4v, in the Néel frame."""
    if whole_number("D", D) not in (2, 3, 4):
        raise InputError(f"the example states have D = 2, 3 or 4, not {D}; optimize makes others")
    with as_file(files(__name__) / f"heisenberg_D{D}.h5") as path, open_file(path) as file:
        return IPEPS(*read_state(file))
