"""States of the triangular lattice whose mirrors do not show in their tensors."""

import tnexci as tn
from tests.support.samples import SZ, near_product, noise, on_leg, regauged, symmetrised, unitary


def spiral(shape=(2, 2, 2, 2, 2), error=0.0):
    """Inversion reverses the spiral, and half a turn about z restores it. A gauge hides both."""
    tensor = near_product(shape, 1, float, 0.2)
    tensor = symmetrised(tensor, (1, 0, 3, 2)) if shape[1] == shape[2] else tensor
    tensor = tensor + on_leg(2 * SZ.real, tensor.transpose(0, 3, 4, 1, 2), 0)
    tensor = tensor + error * noise(shape, 2)
    (tensor,) = regauged(tensor, [[0]], lambda n: unitary(shape[2 + n], n))
    return tn.IPEPS(tensor, None, tn.models.triangular_j1j2().rotation, "triangular")


def chains(error=0.0):
    """With bonds along the rows only, which is cheap."""
    return spiral((2, 1, 2, 1, 2), error)
