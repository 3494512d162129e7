"""The paper's projectors: the truncated SVD itself, for the engine to differentiate.

That derivative divides by differences of singular values. A diagonal gauge X splits those that
are kept, and a constant `lift` those that are discarded.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from autoray import do

from tnexci.ctm import step
from tnexci.ctm.graph import Key, Layout, Node, Values, evaluate
from tnexci.ctm.truncation import Keeping
from tnexci.engine import Array, Engine
from tnexci.errors import ConvergenceError
from tnexci.tensor.arrays import dagger, norm
from tnexci.tensor.decompositions import svd
from tnexci.tensor.legs import legs

_LIFT = 1e-7  # the spread of the discarded values, relative to the smallest kept
_RESOLVED = 1e-15  # relative to the largest; LAPACK makes all values below this equal
_CLOSEST = 1e-7  # the least relative gap between kept values; H's rounding goes as its square
_MOST_STEPS = 500


def svd_projectors(
    left: Array, right: Array, rows: Array, columns: Array, lift: Array, fixed: Array
) -> tuple[Array, Array]:
    """P̃ and P from the SVD of X·L·R·X, turned to face the fixed point's P̃.

    ─X⁻¹─X─┬ L ═ R ┬─X─X⁻¹─     X⁻¹ stays with the rest of the network
    """
    left, right = rows * left, right * columns
    _, _, p_tilde, p = Keeping(legs(fixed)[0])(left, right, *svd(left @ right + lift))
    # The polar factor by Newton–Schulz: an SVD of this near-unitary would be wholly degenerate.
    turn = fixed @ p
    for _ in range(3):
        turn = 1.5 * turn - 0.5 * turn @ (dagger(turn) @ turn)
    return turn @ p_tilde, p @ do("linalg.inv", turn)


def svd_nodes(layout: Layout) -> list[Node]:
    return [
        Node(
            svd_projectors,
            (
                *step.seam_wires(layout, i, a),
                *(layout.wire(kind, i, a) for kind in ("X rows", "X columns", "lift", "P~0")),
            ),
            (Key("P~", i, a), Key("P", i, a)),
        )
        for i, a in layout.places()
    ]


def fixed_point(
    engine: Engine, layout: Layout, nodes: Sequence[Node], values: Values, eta: float, floor: float
) -> Values:
    """`values`, moved to the fixed point of the step in the gauge X, with that step's constants.

    `floor` is the change per step that the contraction itself was left with.
    """
    values = values | _gauge(engine, layout, values, eta)
    boundary, recent = layout.keys("C", "T"), deque([math.inf], maxlen=3)
    for _ in range(_MOST_STEPS):
        stepped = evaluate(engine, nodes, values)
        new = {key: stepped[step.renewed(key)] for key in boundary}
        moves = [norm(new[key] - values[key]) for key in boundary]
        change = float(engine.to_numpy(do("stack", moves)).max())
        if change < 1e-10 or 0.8 * min(recent) < change < max(1e-6, 10 * floor):
            lifts = {
                Key("lift", *place): _lift(engine, layout, stepped, place, eta)
                for place in layout.places()
            }
            return values | lifts
        if not change < 1:
            break
        values |= new
        recent.append(change)
    raise ConvergenceError(
        f"with svd_gauge = {eta:g} the environment still changes by {change:.1e} per step; the "
        "gauge may have closed the gap at chi. Lower svd_gauge, or try another chi."
    )


def _gauge(engine: Engine, layout: Layout, values: Values, eta: float) -> Values:
    """X on the χ of each seam's two open legs, and no lift yet."""
    constants = {}
    for i, a in layout.places():
        b = step.seam_wires(layout, i, a)[1].key.site
        ends = (("T", i - 1, a), ("T", i + 1, b), ("ket", i, a), ("ket", i + 1, b))
        before, after, left, right = (values[layout.wire(*end).key].shape for end in ends)
        rows, columns = (
            np.tile(np.linspace(1 - eta, 1 + eta, chi), bond**2)
            for chi, bond in ((before[0], left[3]), (after[3], right[2]))
        )
        constants[Key("X rows", i, a)] = engine.asarray(rows[:, None])
        constants[Key("X columns", i, a)] = engine.asarray(columns)
        constants[Key("lift", i, a)] = engine.asarray(np.zeros((1, 1)))
    return constants


def _lift(
    engine: Engine, layout: Layout, values: Values, place: tuple[int, int], eta: float
) -> Array:
    """A matrix that moves the discarded singular values apart, and leaves the rest alone."""
    left, right = (values[wire.key] for wire in step.seam_wires(layout, *place))
    rows, columns, fixed = (values[Key(kind, *place)] for kind in ("X rows", "X columns", "P~0"))
    u, s, vh = svd((rows * left) @ (right * columns))
    size = fixed.shape[0]
    kept, discarded = np.split(engine.to_numpy(s), [size])
    if (gap := np.min(1 - kept[1:] / kept[:-1], initial=1.0)) < _CLOSEST:
        raise ConvergenceError(
            f"two singular values differ by only {gap:.0e} of their size, so the SVD has no "
            f"reliable derivative. Raise svd_gauge from {eta:g}, or use the default scheme."
        )
    ramp = np.linspace(1, 0, len(discarded) + 1)[:-1]
    noise = min(len(ramp) * _RESOLVED * kept[0], kept[-1] / 2)
    spread = np.maximum(_LIFT * kept[-1] * ramp, noise * ramp - discarded)
    return (u[:, size:] * engine.asarray(spread)) @ vh[size:]
