"""Finding a momentum among those of a lattice's plane, from any zone."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import SAME_FRACTION, find_grid, fractions_of


class Plane:
    """Momenta within a lattice's plane, which are found from any zone. Some may be NaN."""

    def __init__(self, lattice: Lattice, momenta: np.ndarray, count: int) -> None:
        """The first `count` of them may form a grid."""
        self.lattice, self.momenta, self._count = lattice, momenta, count
        self._known = np.flatnonzero(~np.isnan(momenta[:, 0]))
        self.has_unknown = len(self._known) < len(momenta)

    def fractions(self, k: np.ndarray) -> np.ndarray:
        return fractions_of(k, self.lattice.vectors)

    def matches(self, k: np.ndarray) -> np.ndarray:
        near = self._tree.query_ball_point(self.fractions(k) % 1, SAME_FRACTION, return_sorted=True)
        return np.asarray(self._known[near])

    def nearest(self, k: np.ndarray) -> int:
        return int(self._known[self._tree.query(self.fractions(k) % 1)[1]])

    @functools.cached_property
    def regular(self) -> tuple[tuple[int, int], np.ndarray] | None:
        if self.has_unknown:
            return None
        return find_grid(self.fractions(self.momenta[: self._count] - self.momenta[0]))

    def grid(self, read: Callable[[int], object]) -> tuple[tuple[int, int], np.ndarray]:
        """(n1, n2), and the numbers of k0 + m1 b1 / n1 + m2 b2 / n2, with m2 running fastest."""
        if lacking := sum(read(index) is None for index in range(self._count)):
            raise InputError(
                f"an average needs every momentum of the grid, but {lacking} of {self._count} "
                "failed or are not done"
            )
        if self.regular is None:
            raise InputError(
                "an average needs spectra on a regular grid of at least 2 × 2 over the whole "
                "Brillouin zone, such as `lattice.grid(12)` or the `grid` of a run file"
            )
        return self.regular

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        # Twice, because a tiny negative number folds to exactly 1.
        return KDTree(self.fractions(self.momenta[self._known]) % 1 % 1, boxsize=1)
