"""The error of S(k, ω) that χ leaves, below which further columns are of no use."""

import numpy as np

from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.lineshape import PoleLines
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.result.intensity_errors import estimated
from tnexci.spectra.solvers.eigenproblem import Seeds


def error_from_chi(
    sums: LatticeSums, block: Block, seeds: Seeds, grid: np.ndarray, eta: float
) -> float:
    """The error from χ that the result would state, for the seed where it is smallest.

    Lower cuts are left out: in a small subspace, one stray vector can make most of their change.
    """
    rows, policy, coupling = np.moveaxis(seeds.columns, -1, 0), sums.policy, sums.coupling
    probed = np.asarray(block.with_probes(rows).probed)
    overlaps = np.where(seeds.is_source, probed, block.overlaps(rows))
    error = max(block.gauge_error, coupling * max(block.norm_error, sums.env.truncation_error))
    ranks = {factor: block.rank_at(factor * block.cut) for factor, _ in policy.higher_cuts}
    ranks |= {factor: block.rank_at(block.cut) for factor, _ in ((1.0, 0), *policy.lower_cuts)}
    modes = {rank: block.modes(rank) for rank in set(ranks.values())}
    stated = modes[ranks[1.0]]

    def of_seed(column: np.ndarray) -> float:
        lines: dict[int, PoleLines] = {
            rank: each.lines(each.amplitudes(column, np.ones(())), grid, eta)
            for rank, each in modes.items()
        }
        recut = {factor: lines[rank] for factor, rank in ranks.items()}
        of_poles = stated.sensitivities, 0 * stated.energies
        return estimated(recut[1.0], recut, eta, error, *of_poles, coupling).chi

    return min(map(of_seed, overlaps.T))
