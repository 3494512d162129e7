"""A finite patch of a state, contracted exactly: a reference that shares no code with the CTM."""

import numpy as np


class Patch:
    """The sites within `reach` of the origin, with the stored tensors and open boundaries."""

    def __init__(self, state, reach=3):
        self.state, self.span = state, range(-reach, reach + 1)
        self.norm = self._sweep({})[0]

    def expectation(self, operators):
        """⟨Π O_r⟩, for a map from (x, y) to matrices."""
        return self._sweep(operators)[0] / self.norm

    def structure_factor(self, k, operator):
        """Σ_r e^{ik·r} ⟨O_0† O_r⟩, connected."""

        def summand(x, y):
            return np.exp(1j * (k[0] * x + k[1] * y)) * operator

        origin, both = self._sweep({(0, 0): operator.conj().T}, summand) / self.norm
        return both - origin * self._sweep({}, summand)[1] / self.norm

    def _double(self, x, y, operator):
        """Legs north, east, south, west, each a fused ket and bra. Outer ones are traced."""
        ket = self.state.site_tensors[self.state.cell.site(x, y)]
        double = np.einsum("qNESW,qp,pnesw->nNeEsSwW", ket.conj(), operator, ket)
        double = double.reshape(np.square(ket.shape[1:]))
        low, high = self.span[0], self.span[-1]
        for leg in np.flatnonzero([y == low, x == high, y == high, x == low]):
            trace = np.eye(ket.shape[1 + leg]).ravel()
            double = np.expand_dims(np.tensordot(double, trace, axes=(leg, 0)), leg)
        return double

    def _sweep(self, operators, summand=None):
        """The network with the operators in place, and the same summed over one more insertion."""
        plain, summed = np.ones(1), np.zeros(1)
        for y in self.span:
            for x in self.span:
                own = operators.get((x, y), np.eye(self.state.physical_dim))
                double = self._double(x, y, own)
                if summand is not None:
                    inserted = self._double(x, y, own @ summand(x, y))
                    summed = _absorb(summed, double) + _absorb(plain, inserted)
                plain = _absorb(plain, double)
        return np.array([plain.item(), summed.item()])


def _absorb(front, double):
    """The front's legs run: west and north of this site, those still ahead, those just made."""
    north, east, _, west = double.shape
    grown = np.tensordot(front.reshape(west, north, -1), double, axes=((0, 1), (3, 0)))
    return grown.transpose(1, 0, 2).reshape(east, -1)
