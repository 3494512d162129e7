"""The moments of a contracted state, and the field that they make through bonds outside."""

import weakref

import numpy as np

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.support.checks import instance
from tnexci.system.state import IPEPS, spin_components


class _Felt(weakref.WeakKeyDictionary[Model, Model]):
    """Cache of a fixed point's moments, and of each model in the field that they make."""

    moments: np.ndarray | None = None


def frame_moments(env: FixedPoint) -> np.ndarray:
    """⟨S⟩ as [site, spin, component], in the frame of the stored tensors."""
    known, state = env.cache(_Felt), env.state
    if known.moments is None:
        densities = [env.density(site) for site in range(state.cell.size)]
        means = np.einsum("aij,sji->sa", spin_components(state), densities).real
        known.moments = means.reshape(len(means), -1, 3)
    return known.moments


def felt(env: FixedPoint, model: Model, state: IPEPS | None = None) -> Model:
    """The model in the mean field of its bonds outside the network, or itself if it has none.

    With `state`, the same tensors are taken in that state's frame.
    """
    known = env.cache(_Felt)
    if state is None and instance("model", model, Model) in known:
        return known[model]
    result = model.felt(state or env.state, lambda: frame_moments(env))
    if state is None and result is not model:
        known[model] = result
    return result
