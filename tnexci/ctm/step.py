"""The wiring of one CTM step, which moves all four directions at once.

Kinds of tensor, each for a direction i and a site:

    A, A*       the site's ket and bra, separate throughout
    ket, bra    the same, turned so that i is their north
    C, T        the corner and the edge around the site
    Q           the corner enlarged by the site
    U, V        Û and V̂ of seam i, which joins Q_i here to Q_{i+1} one site further clockwise
    P~, P       the projectors on that seam
    C+, T+      the corner and edge that have absorbed the site
    C', T'      those, normalised and handed to the site that they now surround
    C*, T*, P~0 the fixed point's C and T, conjugated, and its P~: constants of the derivative
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from autoray import do

from tnexci.ctm import contractions
from tnexci.ctm.graph import Key, Layout, Node, Values, Wire, toward
from tnexci.engine import Array, Engine
from tnexci.tensor.host import site_tensor

_GROWN, _RENEWED, _HELD = {"C": "C+", "T": "T+"}, {"C": "C'", "T": "T'"}, {"C": "C*", "T": "T*"}


@dataclass(frozen=True)
class _Turns:
    count: int

    def __call__(self, site: Array) -> tuple[Array, ...]:
        return tuple(contractions.turn(site, i) for i in range(self.count))


def site_values(engine: Engine, tensors: Sequence[np.ndarray]) -> Values:
    return {
        Key(kind, 0, site): site_tensor(engine, site, x.conj() if is_bra else x, is_bra)
        for site, x in enumerate(tensors)
        for kind, is_bra in (("A", False), ("A*", True))
    }


def turn_nodes(layout: Layout) -> list[Node]:
    return [
        Node(
            _Turns(layout.period),
            (Wire(Key(source, 0, site)),),
            tuple(Key(kind, i, site) for i in range(layout.period)),
            linear=True,
        )
        for source, kind in (("A", "ket"), ("A*", "bra"))
        for site in range(layout.cell.size)
    ]


def enlarge_nodes(layout: Layout) -> list[Node]:
    wire = layout.wire
    return [
        Node(
            contractions.enlarged_corner,
            (wire("T", i - 1, a), *(wire(kind, i, a) for kind in ("C", "T", "ket", "bra"))),
            (Key("Q", i, a),),
        )
        for i, a in layout.places()
    ]


def seam_wires(layout: Layout, i: int, a: int) -> tuple[Wire, Wire]:
    """The enlarged corners L and R on either side of a seam."""
    return layout.wire("Q", i, a), layout.wire("Q", i + 1, a, toward(i + 1))


def far_wires(layout: Layout, i: int, a: int) -> tuple[Wire, Wire]:
    """The other two corners of a seam's plaquette: the one before L, and the one after R."""
    wire = layout.wire
    return wire("Q", i - 1, a, toward(i + 2)), wire("Q", i + 2, a, toward(i + 1, i + 2))


def holomorphic_nodes(layout: Layout) -> list[Node]:
    """The projectors as holomorphic functions, with Û, V̂ and P̃₀ held at the fixed point."""
    wire = layout.wire
    sketches = [
        Node(
            contractions.sketch,
            (wire("U", i, a), wire("Q", i, a), wire("V", i - 1, a, toward(i + 2))),
            (Key("UQ", i, a), Key("QV", i, a)),
            linear=True,
        )
        for i, a in layout.places()
    ]
    return sketches + [
        Node(
            contractions.holomorphic_projectors,
            (wire("UQ", i, a), wire("QV", i + 1, a, toward(i + 1)), wire("P~0", i, a)),
            (Key("P~", i, a), Key("P", i, a)),
        )
        for i, a in layout.places()
    ]


def grow_nodes(layout: Layout) -> list[Node]:
    wire = layout.wire
    nodes = []
    for i, a in layout.places():
        corner = (wire("P~", i - 1, a, toward(i + 2)), wire("Q", i, a), wire("P", i, a))
        edge = (
            wire("P~", i, a, toward(i - 1)),
            *(wire(kind, i, a) for kind in ("T", "ket", "bra", "P")),
        )
        nodes.append(Node(contractions.truncated_corner, corner, (Key("C+", i, a),)))
        nodes.append(Node(contractions.grown_edge, edge, (Key("T+", i, a),)))
    return nodes


def successor(layout: Layout, key: Key) -> Wire:
    """The grown tensor that replaces this corner or edge: the one from a site further out."""
    kind, i, a = key
    return layout.wire(_GROWN[kind], i, a, toward(i, i - 1) if kind == "C" else toward(i))


def renewed(key: Key) -> Key:
    """This corner or edge after one step."""
    return key._replace(kind=_RENEWED[key.kind])


def held(key: Key) -> Key:
    """This corner or edge at the fixed point, conjugated."""
    return key._replace(kind=_HELD[key.kind])


def held_values(layout: Layout, values: Values) -> Values:
    """The constants that the differentiable step takes from the fixed point."""
    conjugates = {held(key): do("conj", values[key]) for key in layout.keys("C", "T")}
    return conjugates | {key._replace(kind="P~0"): values[key] for key in layout.keys("P~")}


def normalise_nodes(layout: Layout) -> list[Node]:
    """Divide each new tensor by its overlap with the fixed point, held conjugated as C*, T*."""
    return [
        Node(
            contractions.normalised,
            (successor(layout, key), Wire(held(key))),
            (renewed(key),),
        )
        for key in layout.keys("C", "T")
    ]


def bra_environment_nodes(layout: Layout) -> list[Node]:
    return [
        Node(
            contractions.bra_environment,
            (
                *(layout.wire(kind, i, a) for i in range(4) for kind in ("C", "T")),
                Wire(Key("A", 0, a)),
                Wire(Key("A*", 0, a)),
            ),
            (Key("hole", 0, a),),
        )
        for a in range(layout.cell.size)
    ]
