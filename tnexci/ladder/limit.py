"""From values at a few D to a best value and its error.

With Goldstone modes, the energy converges as 1/ξ³ in the correlation length and the squared moment
as 1/ξ. A pole is taken to go as 1/ξ too, and `Ladder.lowest_pole` adds its further margins.
"""

from dataclasses import dataclass

import numpy as np

_GROWTH = 1.4  # of the correlation length, below which a slope is mostly noise
_LEAST = 0.1  # of the last drift, which an error never falls below
_STALL = 0.1  # of the drift before that: one step in D can add nothing, and the next much


@dataclass(frozen=True)
class BestValue:
    """An estimate for infinite D. Made by `tnexci.Ladder`.

    Attributes:
        value: The best value.
        error: Its likely error, which includes that from finite D.
        method: "extrapolated" in the correlation length, or "drift" for the value at the largest
            D, with an error from how it changed.
    """

    value: float
    error: float
    method: str

    def __str__(self) -> str:
        digits = int(np.clip(1 - np.floor(np.log10(max(self.error, 1e-9))), 0, 9))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f} ({self.method})"


def limit(
    values: np.ndarray,
    lengths: np.ndarray,
    is_gapless: bool,
    power: int | None,
    squared: bool = False,
) -> BestValue:
    """With Goldstone modes, finite D acts like a finite size ξ, and the error falls as 1/ξ^power.

    The whole correction counts as its error. If `squared`, the law is that of the value's square.
    With no `power`, the law is not known.
    """
    *_, before, last = values
    drift = abs(last - before)
    shorter = [n for n, length in enumerate(lengths) if 0 < _GROWTH * length < lengths[-1]]
    if is_gapless and power and shorter and np.isfinite(lengths[-1]):
        n, exponent = shorter[-1], 1 + squared
        ratio = (lengths[n] / lengths[-1]) ** power
        best = (last**exponent - ratio * values[n] ** exponent) / (1 - ratio)
        best = max(best, 0.0) ** 0.5 if squared else best
        return BestValue(float(best), float(max(abs(best - last), _LEAST * drift)), "extrapolated")
    # A power law has further to go than its last step, unless that was the step from D = 1.
    error = drift * (2 if is_gapless and lengths[-2] > 0 else 1)
    if len(values) > 2 and lengths[-3] > 0:
        error = max(error, _STALL * abs(before - values[-3]))
    return BestValue(float(last), float(error), "drift")


def lone(values: np.ndarray, cut_off: float) -> BestValue:
    """The last value, with none to compare it with. `cut_off` is what its D may have cut off."""
    least = _LEAST * abs(values[-1] - values[-2])
    return BestValue(float(values[-1]), float(max(cut_off, least)), "drift")
