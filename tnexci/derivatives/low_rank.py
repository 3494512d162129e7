"""A 2 × 2 window at χ³D⁴ in place of χ³D⁶, by truncating its four seams as a CTM step does.

Two things keep its second derivatives accurate. The physical legs stay open, so that the
projectors suit every operator. And the projectors follow the corners holomorphically, as the step's
do: fixed ones would lose the tangents on both sides of a seam, and err ten times more.
"""

import functools
import operator
from collections.abc import Sequence

from autoray import do

from tnexci.ctm import contractions
from tnexci.ctm.graph import Key, Node, Values, Wire
from tnexci.ctm.observables.placement import Observable
from tnexci.ctm.observables.windows import CLOCKWISE, PLAQUETTE, Column, Window
from tnexci.ctm.truncation import Projectors, Truncation
from tnexci.engine import Array, Engine
from tnexci.policy import Policy
from tnexci.tensor.arrays import divide, einsum, pairing, with_precision
from tnexci.tensor.blocked.engine import charges_of
from tnexci.tensor.decompositions import svd
from tnexci.tensor.legs import facing, fuse, legs, split, translated
from tnexci.tensor.site import with_site


def plaquette(*arrays: Array) -> tuple[Array]:
    """Takes a window's ports, five constants for each corner, the terms, and the identity."""
    *held, terms, identity = arrays[len(PLAQUETTE.ports) :]
    u_hats, v_hats, gauges, ket_duals, bra_duals = (held[n::5] for n in range(5))
    corners, turns = [], []
    for i, (*around, ket, bra) in enumerate(PLAQUETTE.corners(arrays)):
        (ket, ket_turn) = _unturned(ket, ket_duals[i])
        (bra, bra_turn) = _unturned(bra, bra_duals[i])
        corners.append(_open_corner(i, *around, ket, bra))
        turns.append(fuse(einsum("PQ,pq->PpQq", bra_turn, ket_turn), 2, 2))
    seams = [
        contractions.holomorphic_projectors(
            u_hats[i] @ fuse(corners[i], 2, 1), fuse(corners[(i + 1) % 4], 1, 2) @ v_hats[i], gauge
        )
        for i, gauge in enumerate(gauges)
    ]
    small = [
        einsum("oq,aqb->aob", turns[i], _truncated(seams[i - 1][0], corners[i], seams[i][1]))
        for i in range(4)
    ]
    north, south = (einsum("aob,bpc->aopc", *small[i : i + 2]) for i in (0, 2))
    density = einsum("aopc,cqra->opqr", north, south)
    return (divide(pairing(terms, density), pairing(identity, density)),)


def _unturned(site: Array, dual: Array) -> tuple[Array, Array]:
    """The site without the matrix that has acted on its spin since the fixed point, and that.

    The projectors then ignore a rotation of the spin, so a symmetry still costs no energy.
    """
    turn = einsum("pnesw,qnesw->pq", site, dual)
    return einsum("pq,qnesw->pnesw", do("linalg.inv", turn), site), turn


def _open_corner(i: int, before: Array, corner: Array, after: Array, *site: Array) -> Array:
    """The enlarged corner, with the bra's and the ket's physical legs as its middle leg."""
    ket, bra = (contractions.turn(layer, i) for layer in site)
    edges = contractions.corner_with_edges(before, corner, after)
    return fuse(with_site("WNwnad->sSaPpeEd", ket, bra, edges), 3, 2, 3)


def _truncated(p_tilde: Array, corner: Array, p: Array) -> Array:
    rows, middle, _ = legs(corner)
    narrow = split(fuse(corner, 2, 1) @ p, rows, middle, legs(p)[1])
    return einsum("an,nob->aob", p_tilde, narrow)


def truncated(engine: Engine, terms: Observable, values: Values, policy: Policy) -> Observable:
    """With every plaquette truncated for which that pays, within the policy's `window_error`."""
    grading = charges_of(engine)
    if not policy.window_error or (grading and grading.group.is_fermionic):
        return terms
    nodes, held = list[Node](), Values()
    values = terms.with_operators(engine, values)
    for node in terms.nodes:
        window = node.fn
        if isinstance(window, Window) and window.is_plaquette:
            arrays = [with_precision(x, single=False) for x in node.arguments(values)]
            constants = _constants(engine, window, node.inputs, arrays, policy)
            if constants is not None:
                keys = [Key("held", n, len(nodes)) for n in range(len(constants))]
                held |= zip(keys, constants, strict=True)
                ports = node.inputs[: len(window.ports)]
                node = Node(plaquette, (*ports, *map(Wire, keys)), node.outputs)
        nodes.append(node)
    return terms._replace(nodes=nodes, held=held) if held else terms


def _constants(
    engine: Engine, window: Window, wires: Sequence[Wire], arrays: Sequence[Array], policy: Policy
) -> list[Array] | None:
    """What `plaquette` holds fixed, or None if no rank is both accurate and cheap."""
    pieces, operators = window.corners(arrays), arrays[len(window.ports) :]
    overlaps = [einsum("pnesw,Pnesw->pP", ket, bra) for *_, ket, bra in pieces]
    weights = [engine.to_numpy(svd(overlap)[1]) for overlap in overlaps]
    bound = policy.seam_error(min(w.min() / w.max() for w in weights))
    most = _paying_rank(window, policy, len(weights[0]))
    if most < policy.least_seam_rank or bound < policy.least_seam_value:
        return None
    corners = [_open_corner(i, *piece) for i, piece in enumerate(pieces)]
    places = [corner for _, corner, *_ in window.corners(wires)]
    sides = {}  # directions that a rotation relates have one key, and share their projectors
    for i, (key, (x, y)) in enumerate(places):
        left, right = fuse(corners[i], 2, 1), fuse(corners[(i + 1) % 4], 1, 2)
        sides[key] = translated(left, (-x, -y)), translated(right, (-x, -y))
    if not (seams := _seams(engine, sides, policy, bound, most)):
        return None
    constants: list[Array] = []
    for (key, offset), overlap, (*_, ket, bra) in zip(places, overlaps, pieces, strict=True):
        inverse = do("linalg.inv", overlap)
        duals = einsum("Pq,Pnesw->qnesw", inverse, bra), einsum("Qp,pnesw->Qnesw", inverse, ket)
        u_hat, v_hat, p_tilde, _ = (translated(x, offset) for x in seams[key])
        constants += [u_hat, v_hat, p_tilde, *duals]

    def product(columns: Sequence[Column]) -> Array:
        factors = [
            facing(operators[columns[x][y] or 0], legs(overlap)[0])
            for (x, y), overlap in zip(CLOCKWISE, overlaps, strict=True)
        ]
        return fuse(einsum("Oo,Pp,Qq,Rr->OoPpQqRr", *factors), 2, 2, 2, 2)

    products = (product(columns) * weight for weight, columns in window.products)
    return [*constants, functools.reduce(operator.add, products), product(window.plain)]


def _seams(
    engine: Engine, sides: dict[Key, tuple[Array, Array]], policy: Policy, bound: float, most: int
) -> dict[Key, Projectors]:
    """Projectors that leave out no singular value above this share of the largest, or none.

    All take the rank that the strongest seam needs, since an excitation can fill a weak one too.
    """
    rank = policy.least_seam_rank
    while rank <= most:
        seams = {}
        for key, (left, right) in sides.items():
            truncation = Truncation(engine, rank)
            seams[key] = truncation.update(left, right)
            if truncation.discarded < policy.least_seam_value:
                return {}
            if truncation.discarded > bound:
                break
        else:
            return seams
        needed = int((truncation.values > bound * truncation.values[0]).sum())
        rank = max(rank, needed) + rank // 20 + 1  # with room to find a gap
    return {}


def _paying_rank(window: Window, policy: Policy, d: int) -> int:
    """The largest at which the second derivative takes the policy's share of the operations."""
    n, m = policy.size, d * d
    products = len({(x, column) for _, grid in window.products for x, column in enumerate(grid)})
    allowed = policy.low_rank_share * 6 * (products + 2) * n**3
    return sum(
        m * r * (40 * n * n + 24 * n * r) + 6 * (m * m * r) ** 2 <= allowed for r in range(n)
    )
