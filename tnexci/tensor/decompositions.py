"""Decompositions of a tensor that has been fused into a matrix."""

from autoray import compose, do

from tnexci.engine import Array


@compose(name="tnexci_svd")
def svd(matrix: Array) -> tuple[Array, ...]:
    """U, s and V†, with s accurate down to rounding.

    On a GPU, torch and JAX would take Jacobi's method, which is advised only for well-conditioned
    matrices. Their engines register another.
    """
    return tuple(do("linalg.svd", matrix, full_matrices=False))
