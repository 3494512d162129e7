"""The magnetic moment F(|Q|) g S of each kind of spin, and what neutrons see of their sum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron import geometry, ions
from tnexci.system.spins import as_g_tensors, check_per_spin, in_spin_order


class Moments:
    """There is one kind if all spins share their ion and g, and else one for each of a tensor."""

    def __init__(self, ion: object, g: object, orbital: object, spin_axes: object) -> None:
        tensors = as_g_tensors(2.0 if g is None else g)
        names, shares = _each(ion, "ion"), _each(orbital, "orbital")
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
        sizes, axes = np.linalg.eigh(self._spin_map.swapaxes(1, 2).reshape(9, 9))
        axes = (axes * np.sqrt(np.abs(sizes))).T[sizes > 1e-12].reshape(-1, 3, 3)
        #: [n, a, kind, c], from S^c in the model's axes to moments whose tensors add up to the mean
        self._maps = np.einsum("pae,nec->napc", tensors, axes)

    @classmethod
    def of_crystal(cls, model: Any, keywords: Mapping[str, Any], spins: np.ndarray) -> "Moments":
        """With a kind for each spin of the primitive cell. What is given is for each site.

        Only these `spins` have shares, where a layer repeats on a smaller cell than the crystal.
        """
        crystal, tensors = model.crystal, model.g

        def by_spin(values: Sequence[Any], what: str) -> list[Any]:
            if len(values) not in (1, len(crystal.sites)):
                raise InputError(
                    f"the experiment's {what} is given for {len(values)} sites, but the crystal "
                    f"lists {len(crystal.sites)}"
                )
            if (
                keywords[what] is not None
                and len(values) > 1
                and len(set(spins)) < len(crystal.kinds)
            ):
                raise InputError(
                    f"the layer treats some of this crystal's sites as one; to give each its own "
                    f"{what}, list that with the crystal's spins"
                )
            return [values[kind % len(values)] for kind in crystal.kinds]

        if keywords["g"] is not None:
            given = np.array(by_spin(list(as_g_tensors(keywords["g"])), "g"))
            tensors = crystal.rotations @ given @ crystal.rotations.mT
            for _, spins_to, _, turn in crystal.operations:
                if not np.allclose(turn @ tensors @ turn.T, tensors[spins_to], atol=5e-3):
                    raise InputError(f"the space group {crystal.space_group} forbids this g")
        ion = [site.ion for site in crystal.sites] if keywords["ion"] is None else keywords["ion"]
        orbital = by_spin(_each(keywords["orbital"], "orbital"), "orbital")
        names = by_spin(_each(ion, "ion"), "ion")
        kept = slice(spins.max() + 1)
        return cls(
            names[kept], dict(enumerate(tensors[kept])), orbital[kept], keywords["spin_axes"]
        )

    @property
    def seen(self) -> np.ndarray:
        """[kind, kind, a, b, c, d], from S^cd in the model's axes to the moments' tensor."""
        return np.asarray(np.einsum("napc,nbqd->pqabcd", self._maps, self._maps))

    def kind_of(self, spins: np.ndarray) -> np.ndarray:
        """The kind of each of these spins, which must include every spin of a tensor."""
        check_per_spin(range(self.kinds), spins.max() + 1, "the experiment's ion or g")
        return np.asarray(spins % self.kinds)

    def form_factors(self, lengths: np.ndarray) -> np.ndarray:
        """F at these |Q|, with the kinds along a last axis."""
        each = [geometry.sampled(f, lengths, "the form factor") for f in self._form_factors]
        return np.stack(each, axis=-1)

    def in_crystal(self, tensors: np.ndarray) -> np.ndarray:
        return (tensors.reshape(-1, 9) @ self._spin_map.reshape(9, 9).T).reshape(tensors.shape)

    def intensities(self, kernels: np.ndarray, shares: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Intensities, from the beam's kernels and shares [pole, place, component] times F."""
        maps = self._maps[:, :, kinds].reshape(-1, 3 * len(kinds))
        moments = (shares.reshape(-1, maps.shape[1]) @ maps.T).reshape(-1, len(self._maps), 3)
        images = np.einsum("pab,pnb->pna", kernels, moments)
        return np.asarray(np.einsum("pna,pna->p", moments.conj(), images).real)


def _each(given: object, what: str) -> list[object]:
    if isinstance(given, Mapping) and not ions.is_fit(given):
        return in_spin_order(given, what)
    return list(given) if isinstance(given, list | tuple) and given else [given]
