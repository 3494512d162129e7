"""The shift operator: what a translation does to the derivatives of a tensor."""

import cmath
from dataclasses import dataclass

from autoray import do

from tnexci.ctm.graph import Offset
from tnexci.engine import Array, Engine
from tnexci.tensor.legs import along_batch, translated

Momentum = tuple[float, float]  # in radians per step east and per step south


def is_time_reversal_invariant(k: Momentum) -> bool:
    """Whether k equals −k, so that every phase is real."""
    return all(abs(cmath.exp(1j * component).imag) < 1e-14 for component in k)


def _negated(batch: Array) -> tuple[Array]:
    return (-batch,)


def _times_i(batch: Array) -> Array:
    half = batch.shape[0] // 2
    return do("concatenate", [-batch[half:], batch[:half]])


def _rotated(batch: Array, cos: float, sin: float) -> tuple[Array]:
    return (batch * cos + along_batch(batch, _times_i) * sin,)


@dataclass(frozen=True)
class Shift:
    """Multiplies a batch of ket tangents by e^{ik·r}. Bra tangents take `reversed()`.

    A real environment needs only real arithmetic. Its complex tangents are then `split`: a real
    batch of twice the length, the real parts first.
    """

    k: Momentum = (0.0, 0.0)
    split: bool = False

    def reversed(self) -> "Shift":
        return Shift((-self.k[0], -self.k[1]), self.split)

    def __call__(self, engine: Engine, batch: Array, r: Offset) -> Array:
        batch, phase = translated(batch, r), cmath.exp(1j * (self.k[0] * r[0] + self.k[1] * r[1]))
        if abs(phase.imag) < 1e-14:
            return batch if phase.real > 0 else engine.compile(_negated)(batch)[0]
        if not self.split:
            return batch * phase
        return engine.compile(_rotated)(batch, phase.real, phase.imag)[0]

    def encode(self, batch: Array) -> Array:
        """From plain numbers to the form that tangents are carried in."""
        return do("concatenate", [do("real", batch), do("imag", batch)]) if self.split else batch

    def decode(self, batch: Array) -> Array:
        half = batch.shape[0] // 2
        return batch[:half] + 1j * batch[half:] if self.split else batch
