"""Cutting a crystal into layers, so that its strongest bonds lie within them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.magnet import Magnet, Written

WEAK = 0.2  # of the strongest bond; a field and the RPA treat weaker ones to 2%


def strengths(magnet: Magnet) -> np.ndarray:
    """The size of each pair's term, roughly as its largest exchange times both spins."""
    spins, _, numbers, _ = magnet.pairs
    lengths = np.ones((len(magnet.dims), numbers.shape[-1]))
    lengths[:, :3] = (np.array(magnet.dims)[:, None] - 1) / 2
    scaled = lengths[spins[:, 0], :, None] * numbers * lengths[spins[:, 1], None]
    return np.linalg.svd(scaled, compute_uv=False)[:, 0]


def smallest(magnet: Magnet, labels: Sequence[object]) -> Magnet:
    """The magnet on the smallest cell that repeats its terms and the labels of its spins."""
    for other in range(1, len(magnet.dims)):
        step = (magnet.places[other] - magnet.places[0]) @ np.linalg.inv(magnet.vectors)
        for count in (n for n in (2, 3, 5, 7) if len(magnet.dims) % n == 0):
            whole = np.rint(count * step).astype(int) % count
            if whole.any() and np.abs(count * step - np.rint(count * step)).max() < 1e-6:
                axis = int(np.argmax(whole > 0))
                basis = np.eye(3)
                basis[axis] = whole * pow(int(whole[axis]), -1, count) % count / count
                if folded := _folded(magnet, labels, basis @ magnet.vectors, count):
                    return smallest(*folded)
    return magnet


def _folded(
    magnet: Magnet, labels: Sequence[object], vectors: np.ndarray, count: int
) -> tuple[Magnet, list[object]] | None:
    """The magnet on these vectors, of a cell `count` times smaller; None if it does not fit."""
    fractions = magnet.places @ np.linalg.inv(vectors)
    apart = fractions[:, None] - fractions
    first = (np.abs(apart - np.rint(apart)).max(axis=-1) < 1e-6).argmax(axis=1)
    kept, numbers = np.unique(first, return_inverse=True)
    traits = list(zip(labels, magnet.dims, strict=True))
    if len(kept) * count != len(first) or any(traits[n] != traits[i] for n, i in enumerate(first)):
        return None
    steps = np.rint(fractions - fractions[first]).astype(int)
    scaling = np.rint(magnet.vectors @ np.linalg.inv(vectors)).astype(int)

    def folded(term: Written) -> Written:
        places: Any = [
            (*(cell @ scaling + steps[n]).tolist(), int(numbers[n])) for *cell, n in term[0]
        ]
        return term._replace(places=places, numbers=term.numbers / count)

    terms = list(map(folded, magnet.written()))
    small = Magnet.of(vectors, magnet.places[kept], [magnet.dims[n] for n in kept], terms)
    # A mean over unequal copies is smaller than they are.
    if abs(count * _square(small) - _square(magnet)) > 1e-13 * _square(magnet):
        return None
    g = None if magnet.g is None else magnet.g[kept]
    return replace(small, kinds=magnet.kinds[kept], g=g), [labels[n] for n in kept]


def _square(magnet: Magnet) -> float:
    parts = [*magnet.single, *(group.numbers for group in magnet.interactions)]
    return sum(float(np.vdot(part, part).real) for part in parts)


def layered(magnet: Magnet, normal: np.ndarray | None) -> tuple[Magnet, np.ndarray]:
    """With its first two vectors within the layers; and the number of each spin's layer.

    Bonds join the spins from the strongest down, as long as the clusters stay flat. The spins of
    each layer then lie side by side in the cell. A Cartesian `normal` prescribes the plane.
    """
    spins, cells, _, outside = magnet.pairs
    sizes, count = strengths(magnet), len(magnet.dims)
    spans = cells[:, 1] @ magnet.vectors + np.diff(magnet.places[spins], axis=1)[:, 0]
    ranked = np.lexsort(
        (np.linalg.norm(spans, axis=1).round(6), -np.round(sizes / _most(sizes), 9))
    )
    near = _shortest_steps(magnet.vectors)
    plane = [] if normal is None else [x for x in near if abs(x @ magnet.vectors @ normal) < 1e-6]
    if normal is not None and _rank(plane) < 2:
        raise InputError("the layer's plane holds no two short vectors of the lattice")
    cluster, steps = np.arange(count), np.zeros((count, 3), int)
    periods: list[list[np.ndarray]] = [[] for _ in range(count)]
    for n in ranked[~outside[ranked]]:
        i, j = spins[n]
        ours, theirs, gap = cluster[i], cluster[j], steps[i] + cells[n, 1] - steps[j]
        if ours == theirs:
            if _rank([*plane, gap]) < 3 and _rank([*periods[ours], gap]) > _rank(periods[ours]):
                periods[ours].append(gap)
                plane.append(gap)
        elif sizes[n] > WEAK * sizes.max() or min(_rank(periods[x]) for x in (ours, theirs)) < 2:
            steps[cluster == theirs] += gap
            cluster[cluster == theirs] = ours
            periods[ours] += periods[theirs]
    for step in near:
        plane += [step] if _rank(plane) < 2 and _rank([*plane, step]) > _rank(plane) else []
    miller = next(
        x for x in itertools.starmap(np.cross, itertools.combinations(plane, 2)) if any(x)
    )
    miller //= math.gcd(*miller)
    up = np.linalg.inv(magnet.vectors) @ miller
    miller *= int(np.sign(next(x for x in up[::-1] if abs(x) > 1e-9 * np.linalg.norm(up))))
    first, *others = (x for x in near if x @ miller == 0)
    rising = [x for x in near if x @ miller == 1]
    second = [x for x in others if np.array_equal(np.cross(first, x), miller)]
    if not (rising and second):
        raise InputError("the layers lie too obliquely in this cell; give a more compact one")
    basis = np.array([first, second[0], rising[0]])
    return magnet.moved(steps).enlarged(basis), np.unique(cluster, return_inverse=True)[1]


def _most(sizes: np.ndarray) -> float:
    return float(sizes.max(initial=0)) or 1.0


def _rank(vectors: Sequence[np.ndarray]) -> int:
    return int(np.linalg.matrix_rank(np.array(vectors))) if len(vectors) else 0


def _shortest_steps(vectors: np.ndarray) -> np.ndarray:
    """Translations by length; of equally long ones, first those along x, then along y."""
    steps = np.array(list(itertools.product(range(-5, 6), repeat=3)))
    x, y, z = (steps @ vectors).round(6).T
    return np.asarray(
        steps[np.lexsort((-z, -y, -x, np.linalg.norm(steps @ vectors, axis=1).round(6)))][1:]
    )
