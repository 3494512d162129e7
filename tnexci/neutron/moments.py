"""The magnetic moment F(|Q|) g S of each kind of spin, and what neutrons see of their sum."""

from collections.abc import Mapping

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron import geometry, ions
from tnexci.system.spins import as_g_tensors, check_per_spin, in_spin_order


class Moments:
    """There is one kind if all spins share their ion and g, and else one for each of a tensor."""

    def __init__(self, ion: object, g: object, orbital: object, spin_axes: object) -> None:
        tensors, names, shares = as_g_tensors(g), _each(ion, "ion"), _each(orbital, "orbital")
        counts = {len(tensors), len(names), len(shares)}
        if len(counts - {1}) > 1:
            raise InputError("ion, g and orbital are given for different numbers of spins")
        self.kinds = max(counts)
        tensors = np.broadcast_to(tensors, (self.kinds, 3, 3))
        means = np.linalg.svd(tensors, compute_uv=False).mean(axis=1)
        self._form_factors = [
            ions.form_factor(names[j % len(names)], mean, shares[j % len(shares)])
            for j, mean in enumerate(means.tolist())
        ]
        self._spin_map = geometry.spin_average(spin_axes)
        #: [kind, kind, a, b, c, d], from S^cd in the model's axes to the moments' tensor
        self.seen = np.einsum("pae,qbf,efcd->pqabcd", tensors, tensors, self._spin_map)

    def kind_of(self, spins: np.ndarray) -> np.ndarray:
        """For each of these numbers of spins, among which all of a tensor's are."""
        check_per_spin(range(self.kinds), spins.max() + 1, "the experiment's ion or g")
        return np.asarray(spins % self.kinds)

    def by_kind(self, shares: np.ndarray, spins: np.ndarray) -> np.ndarray:
        """From [..., place, component] to [..., kind, component]."""
        return np.asarray(np.equal.outer(np.arange(self.kinds), self.kind_of(spins)) @ shares)

    def form_factors(self, lengths: np.ndarray) -> np.ndarray:
        """With the kinds along a last axis."""
        each = [geometry.sampled(f, lengths, "the form factor") for f in self._form_factors]
        return np.stack(each, axis=-1)

    def in_crystal(self, tensors: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("abcd,...cd->...ab", self._spin_map, tensors))

    def intensities(self, transfers: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Of spin amplitudes [..., kind, component], at one Q or at one for each."""
        weighted = self.form_factors(np.linalg.norm(transfers, axis=-1))[..., None] * amplitudes
        kernel = np.einsum("...ab,pqabcd->...pcqd", geometry.polarisation(transfers), self.seen)
        total = np.einsum("...pc,...pcqd,...qd->...", weighted.conj(), kernel, weighted)
        return np.asarray(total.real)


def _each(given: object, what: str) -> list[object]:
    if isinstance(given, Mapping) and not ions.is_fit(given):
        return in_spin_order(given, what)
    return list(given) if isinstance(given, list | tuple) and given else [given]
