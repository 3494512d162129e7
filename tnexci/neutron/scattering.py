"""An experiment's settings, applied to one sample: from its poles to what is seen at each Q."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.neutron.amplitudes import Cloud, Lines, outer
from tnexci.neutron.beam import Beam
from tnexci.neutron.catalogues.base import Catalogue
from tnexci.neutron.moments import Moments
from tnexci.support.diagnostics import Diagnostic

_AT_ONCE = 512  # momenta, which bounds the memory
_UNMIRRORED = Diagnostic(
    "no-opposite-momentum",
    "the intensity at negative energies comes from the modes at −Q, which these spectra lack, so "
    "those at Q stand in. That is right if the order has a centre of inversion; otherwise compute "
    "the spectra at −k too",
)


class Weighted(NamedTuple):
    """Poles, with energies still in the model's unit, and the tensor or the intensity of each."""

    lines: Lines
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Scattering:
    """Here every Q is Cartesian and in inverse ångströms, with three components."""

    moments: Moments
    beam: Beam
    domains: np.ndarray
    length: float
    spins: np.ndarray  # as in a `Catalogue`

    def weights(
        self, cloud: Cloud, transfers: np.ndarray, turn: np.ndarray, as_tensor: bool = False
    ) -> np.ndarray:
        """One domain's whole tensors or intensities, for its poles at each of these Q."""
        moments, kinds = self.moments, self.moments.kind_of(self.spins)
        if as_tensor:
            return np.asarray(turn @ moments.in_crystal(outer(cloud.shares.sum(axis=1))) @ turn.T)
        factors = moments.form_factors(np.linalg.norm(transfers, axis=1))[:, kinds, None]
        kernels = turn.T @ self.beam.kernels(transfers) @ turn
        shares = factors[cloud.owners] * cloud.shares
        return moments.intensities(kernels[cloud.owners], shares, kinds)

    def each(
        self,
        catalogue: Catalogue,
        transfers: np.ndarray,
        *,
        as_tensor: bool = False,
        in_order: bool = False,
        blur: tuple[np.ndarray, np.ndarray] | None = None,
        gained: list[Diagnostic] | None = None,
    ) -> Iterator[Weighted | None]:
        """The poles of all domains at each row of Q, or None where a spectrum has failed.

        `blur` has the offsets and the shares of a resolution in Q. With a list as `gained`, these
        are the poles that the sample can give up, and any doubt about them is added to it.
        """
        is_known = ~np.isnan(transfers).any(axis=1)
        rows, apart = np.flatnonzero(is_known), self.moments.kinds > 1
        sign = 1 if gained is None else -1

        def sharp(batch: np.ndarray, turn: np.ndarray) -> tuple[Cloud, np.ndarray, np.ndarray]:
            k, firsts = self.length * transfers[batch] @ turn, batch if in_order else None
            cloud, missing = catalogue.cloud(sign * k, firsts, apart=apart, strict=sign > 0)
            if gained is not None and missing.any():
                lacking = np.flatnonzero(missing)
                others, missing[lacking] = catalogue.cloud(k[lacking], apart=apart)
                cloud = Cloud.joined([cloud, others._replace(owners=lacking[others.owners])], 0)
                gained.extend([_UNMIRRORED] * (len(others.owners) > 0 and not gained))
            return cloud, missing, transfers[batch]

        def poles(batch: np.ndarray) -> Iterator[Weighted | None]:
            clouds, is_missing = [], np.zeros(len(batch), bool)
            for turn in self.domains:
                if blur is None:
                    cloud, missing, points = sharp(batch, turn)
                    is_missing |= missing
                else:
                    points = transfers[batch] + blur[0]
                    cloud = catalogue.around(sign * self.length * points @ turn)
                # To give up a mode at −Q has the conjugate amplitude.
                cloud = cloud if sign > 0 else cloud._replace(shares=cloud.shares.conj())
                weights = self.weights(cloud, points, turn, as_tensor) / len(self.domains)
                if blur is not None:
                    weights = (weights.T * blur[1][cloud.owners]).T
                clouds.append(Cloud(cloud.lines, weights, cloud.owners * (blur is None)))
            for part, lacks in zip(
                Cloud.joined(clouds, 0).split(len(batch)), is_missing, strict=True
            ):
                yield None if lacks else Weighted(part.lines, part.shares)

        count = math.ceil(len(rows) / (_AT_ONCE if blur is None else 1))
        each = (x for batch in (np.array_split(rows, count) if count else ()) for x in poles(batch))
        return (next(each) if has_momentum else None for has_momentum in is_known)
