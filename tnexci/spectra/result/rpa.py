"""Where a spectrum of the RPA differs from a variational one."""
# mypy: disable-error-code=override

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from tnexci.spectra.matrices.lineshape import PoleLines, odd_lines
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.matrices.rpa_block import RpaBlock, RpaModes
from tnexci.spectra.result.solved import SolvedSpectrum


class RpaSpectrum(SolvedSpectrum):
    """Users know it as a `SolvedSpectrum`, where its members are described."""

    method = "rpa"
    _sum_rule = "the first moment"
    _halves = 2

    @functools.cached_property
    def instabilities(self) -> np.ndarray:
        """Those of the state itself, so the faint ones too, which the stiffening hides."""
        pairs = zip(cast(tuple[RpaBlock, ...], self.blocks), self._ranks, strict=True)
        rates = [replace(x, stiffens_faint=False).modes(rank).growth_rates for x, rank in pairs]
        return np.sort(np.concatenate([[], *rates]))[::-1]

    @functools.cached_property
    def diverging(self) -> np.ndarray:
        return self.in_order([modes.diverging for modes in self._modes]).astype(bool)

    def susceptibility(self, operator: Operator) -> float:
        if np.isinf(self.weights(operator)).any():
            return np.inf
        size = self.size_of(operator)
        return sum((modes.susceptibility(v, size) for modes, v in self._sources(operator)), 0.0)

    def weight_share(self, noise: float) -> float:
        """The least share of the first moment that the real poles carry, and unstable modes not."""
        shares = []
        for op in self.shown_operators:
            lost = sum(abs(np.vdot(f, m.unstable_moment @ f)) for m, f in self._sources(op)) / 2
            total = lost + np.abs(self.first_moments(op)).sum()
            if total > noise * self.coupling * self.size_of(op):
                shares.append(1 - lost / total)
        return float(min(shares, default=1.0))

    def _lines(self, operator: Operator, omega: np.ndarray, eta: float) -> PoleLines:
        return odd_lines(self.energies, self.first_moments(operator), omega, eta)

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        if len(rates := self.instabilities):
            rows["unstable"] = f"{len(rates)} mode(s), growing at up to {rates[0]:.3g}"
        return f"RPA {title[0].lower()}{title[1:]}", rows

    @property
    def _modes(self) -> list[RpaModes]:
        return cast(list[RpaModes], self.solutions)

    @functools.cached_property
    def _ranks(self) -> list[int]:
        """A rank sets the cut, so that X and Y keep the same vectors, and the generators stay."""
        if self.kept is None:
            return [block.rank_at(block.cut) for block in self.blocks]
        return [block.rank_at(self.norms[self.kept - 1] * (1 - 1e-9)) for block in self.blocks]

    def _sources(self, operator: Operator) -> Iterator[tuple[RpaModes, np.ndarray]]:
        self.coverage.check(operator)
        for modes, (source, _) in zip(self._modes, self.sources.overlaps(operator), strict=True):
            yield modes, source[: len(modes.vectors)]
