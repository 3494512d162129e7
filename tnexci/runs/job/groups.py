"""Which momenta are one calculation, because they need equal or equivalent frame momenta."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator

from tnexci.models.fingerprint import DECIMALS, digest
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.plan import Plan
from tnexci.spectra.star import as_solved, name_of
from tnexci.support.checks import Vector

Group = tuple[Vector, ...]
_Needs = tuple[Vector, ...]  # the names of one momentum's frame momenta

# A spiral links k to k + q, that to k + 2q, and so on. Such a chain is cut, to keep workers busy.
_MOST_SOLVES = 8


def momentum_name(k: Vector) -> str:
    """What a momentum is stored under, however it was written or rounded."""
    return digest(k, decimals=DECIMALS)[:16]


def grouped(sums: LatticeSums, options: SpectrumOptions, momenta: Iterable[Vector]) -> list[Group]:
    """Each distinct momentum once, in groups that share the solves of their frame momenta.

    Leaving out whole groups leaves the others as they are, so a resumed run solves the same.
    """
    distinct = {momentum_name(k): k for k in momenta}.values()
    if not options.symmetry:
        return [(k,) for k in distinct]
    classes: dict[_Needs, list[Vector]] = {}
    stars, solved = as_solved(sums, options, distinct)
    names_at = functools.cache(lambda k: Plan(sums, k, solved).names)
    for k, star in zip(distinct, stars, strict=True):
        names = set().union(names_at(k), *(names_at(name_of(image)) for image in star[1:]))
        classes.setdefault(tuple(sorted(names)), []).append(k)
    chains = _linked(list(classes), _MOST_SOLVES * max(map(len, stars), default=1))
    return [tuple(k for needs in chain for k in classes[needs]) for chain in chains]


def _linked(every: list[_Needs], most: int) -> Iterator[list[_Needs]]:
    """Each in turn draws in those that share a frame momentum with it, while there is room."""
    users, left = defaultdict(list), set(every)
    for needs in every:
        for name in needs:
            users[name].append(needs)
    for first in every:
        if first in left:
            left.remove(first)
            group, names = [first], list(first)
            for name in names:  # which grows meanwhile
                for needs in users[name]:
                    new = [other for other in needs if other not in names]
                    if needs in left and (not new or len(names) + len(new) <= most):
                        left.remove(needs)
                        group.append(needs)
                        names += new
            yield group
