"""How far each energy may be from its value at infinite χ."""

import numpy as np

from tnexci.spectra.eigenproblem import Block, poles


def distances(energies: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each energy to the nearest of the others."""
    return np.asarray(np.abs(np.subtract.outer(energies, others)).min(axis=1, initial=np.inf))


def solver_drifts(block: Block, energies: np.ndarray) -> np.ndarray:
    """How far each energy is from the nearest that the solver had with fewer columns."""
    return distances(energies, energies if block.earlier is None else block.earlier)


def errors(block: Block, rank: int, coupling: float) -> np.ndarray:
    energies, x = poles(block.h, block.norms, rank)
    from_chi = 0.1 * block.cut * coupling * np.sum(np.abs(x) ** 2, axis=0)
    return np.asarray(from_chi + solver_drifts(block, energies))
