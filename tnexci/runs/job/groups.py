"""Which momenta are one calculation, because a symmetry relates them."""

from collections.abc import Hashable, Iterable

from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.plan import Plan
from tnexci.support.checks import Vector
from tnexci.system.fingerprint import DECIMALS, digest

Group = tuple[Vector, ...]


def momentum_name(k: Vector) -> str:
    """What a momentum is stored under, however it was written or rounded."""
    return digest(k, decimals=DECIMALS)[:16]


def grouped(sums: LatticeSums, options: SpectrumOptions, momenta: Iterable[Vector]) -> list[Group]:
    """Each distinct momentum once. After the first of a group, the others need no solve."""
    distinct = {momentum_name(k): k for k in momenta}.values()
    if not options.symmetry:
        return [(k,) for k in distinct]
    groups: dict[Hashable, list[Vector]] = {}
    for k in distinct:
        plan = Plan(sums, k, options)
        names = (repr(plan.representative(each).name) for each in plan.channels)
        groups.setdefault(digest(*sorted(names)), []).append(k)
    return [tuple(group) for group in groups.values()]
