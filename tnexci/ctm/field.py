"""The moments of a contracted state, and the field that they make through bonds outside."""

import weakref

import numpy as np

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.support.checks import instance
from tnexci.system.state import IPEPS, spin_components


class _Felt(weakref.WeakKeyDictionary[Model, Model]):
    moments: np.ndarray | None = None


def frame_moments(env: FixedPoint) -> np.ndarray:
    """⟨S⟩ as [site, spin, component], in the frame of the stored tensors."""
    known, state = env.cache(_Felt), env.state
    if known.moments is None:
        kets = (tensor.reshape(state.physical_dim, -1) for tensor in state.site_tensors)
        densities = [ket @ env.local_metric(n).T @ ket.conj().T for n, ket in enumerate(kets)]
        means = np.einsum("aij,sji->sa", spin_components(state), densities).real
        known.moments = means.reshape(len(means), -1, 3)
    return known.moments


def felt(env: FixedPoint, model: Model, state: IPEPS | None = None) -> Model:
    """What these tensors feel of the model; with `state`, in its frame."""
    known = env.cache(_Felt)
    if state is None and instance("model", model, Model) in known:
        return known[model]
    result = model.felt(state or env.state, lambda: frame_moments(env))
    if state is None and result is not model:
        known[model] = result
    return result
