"""The options of a search, checked in one place for the library, run files and the command."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tnexci.errors import InputError
from tnexci.ground.guide.spirals import lowest_spiral
from tnexci.models.model import Model
from tnexci.support.checks import as_array, one_of, positive_number, whole_number
from tnexci.system.cell import Cell
from tnexci.system.frame import Spiral
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension

GROUPS = ("c4v", "u1", "z2")
_IS_COMPLEX = {"real": False, "float": False, "float64": False, "complex": True, "complex128": True}


@dataclass
class SearchOptions:
    """The keywords of `optimize` that are also keys of [state]. Making one checks them."""

    D: int
    chi: int
    rotation: Spiral | str | None = None
    pattern: Sequence[Sequence[int]] | str | None = None
    seed: int = 0
    symmetry: Sequence[str] = ()
    charges: Sequence[float] | None = None
    dtype: type | np.dtype | str | None = None
    start: IPEPS | None = None
    tolerance: float = 1e-5
    max_steps: int = 1000

    def __post_init__(self) -> None:
        self.D, self.chi = whole_number("D", self.D), whole_number("chi", self.chi)
        self.seed = whole_number("seed", self.seed, 0)
        self.tolerance = positive_number("tolerance", self.tolerance, below=1)
        self.max_steps = whole_number("max_steps", self.max_steps)
        if not isinstance(self.start, IPEPS | None):
            raise InputError(f"start must be an IPEPS or a file, not {type(self.start).__name__}")
        if isinstance(self.pattern, str):
            self.pattern = one_of("pattern", self.pattern, ["auto"])
            if self.rotation is not None:
                raise InputError("pattern='auto' chooses the rotation too; leave rotation out")
        names = self.symmetry if isinstance(self.symmetry, list | tuple | set) else [self.symmetry]
        self.symmetry = sorted({one_of("symmetry", x, GROUPS) for x in names if x is not None})
        if {"u1", "z2"} <= set(self.symmetry):
            raise InputError("symmetry takes u1 or z2, not both; u1 conserves the parity of Sz too")
        if (given := self.charges) is not None:
            if not self.has_charges:
                raise InputError(
                    "charges belong to the U(1) or Z₂ constraint: give symmetry='u1' or 'z2' too"
                )
            x = as_array(given, "charges")
            if x.shape != (self.D,) or x[0] or np.any(x != np.round(x.real)):
                raise InputError(f"charges must be {self.D} whole numbers, first 0, not {given!r}")

    @property
    def has_charges(self) -> bool:
        return "u1" in self.symmetry or "z2" in self.symmetry

    @property
    def modulus(self) -> int:
        """Charges are conserved up to a multiple of this."""
        return 2 if "z2" in self.symmetry else 0

    @property
    def is_complex(self) -> bool | None:
        """None if that is left to the search."""
        name = getattr(self.dtype, "__name__", self.dtype)
        return None if name is None else _IS_COMPLEX[one_of("dtype", name, _IS_COMPLEX)]

    @property
    def grows(self) -> bool:
        """Whether the search goes by way of smaller D."""
        return max(2, 0 if self.start is None else bond_dimension(self.start)) < self.D

    @property
    def leaves_order_open(self) -> bool:
        return self.start is None and self.rotation is None and self.pattern is None

    def compares_orders(self, model: Model) -> bool:
        """Whether the frame and the pattern are to be found by comparing candidates."""
        if not self.leaves_order_open:
            return self.start is None and isinstance(self.pattern, str)
        # Couplings that vary within a cell need a pattern, which then suggests nothing.
        is_needed = model.pattern is None or Cell(model.pattern) == model.cell != Cell()
        if model.rotation is not None or not is_needed:
            return False
        # A ready-made model that suggests no frame is uniform, unless frustration winds it.
        return model.recipe is None or lowest_spiral(model) is not None


def default_chi(bond: object) -> int:
    return 4 * whole_number("D", bond) ** 2
