"""Each engine's derivatives against finite differences, and the built-in tape against theirs."""

from dataclasses import dataclass

import numpy as np
import pytest
from autoray import do

from tests.support.engines import ENGINES, available
from tests.support.samples import noise
from tnexci.engine import Engine, get_engine
from tnexci.tensor.arrays import divide, einsum, pairing
from tnexci.tensor.legs import transpose
from tnexci.tensor.site import with_site

ARGS = [noise(shape, n) for n, shape in enumerate([(3, 3), (2, 3, 4), (4, 2), (5,), (3, 3)])]
WRT = (0, 1, 2, 3)  # nothing depends on the fourth argument, and the last is a constant
TANGENTS, OTHERS = (
    [noise((3, *ARGS[i].shape), 10 * n + i) for i in WRT] for n in (1, 2)
)  # batches of three


def network(square, cube, wide, unused, constant):
    """The operations of a CTM step, with broadcasting, an outer product and values used twice."""
    stacked = do("linalg.inv", square @ constant) @ cube
    vector = einsum("abc,ca->b", stacked, wide).reshape((3, 1))
    matrix = vector @ transpose(vector) * 0.1 + transpose(square)
    return divide(matrix, pairing(matrix, constant)), stacked


COTANGENTS = [noise((3, *y.shape), 30 + n) for n, y in enumerate(network(*ARGS))]


@dataclass(frozen=True)
class Gradient:
    engine: Engine

    def __call__(self, *arrays):
        return self.engine.vjp(network, arrays[:5], WRT, arrays[5:])


@dataclass(frozen=True)
class Directional:
    engine: Engine

    def __call__(self, *arrays):
        return self.engine.jvp(network, arrays[:5], WRT, arrays[5:])


@pytest.fixture(params=[*ENGINES, "torch native", pytest.param("jax tape", marks=pytest.mark.slow)])
def engine(request):
    name, *differentiation = request.param.split()
    return get_engine(available(name).name, None, *differentiation)


def run(engine, call, *groups):
    """`call` on these lists of host arrays, with None in its result as zero."""
    with engine.scope():
        found = call(*([x if x is None else engine.asarray(x) for x in g] for g in groups))
        return [0.0 if x is None else engine.to_numpy(x) for x in found]


def first(batches):
    return [batch[0] for batch in batches]


def pushed(engine, fn, args, tangents):
    return run(engine, lambda a, t: engine.linearize(fn, a, WRT).push(t), args, tangents)


def finite_difference(fn, args, tangents, step=1e-4):
    """Fourth order, for each tangent of the batch."""

    def at(row, size):
        return fn(*(x + size * tangents[i][row] if i in WRT else x for i, x in enumerate(args)))

    rows = [
        [
            (8 * (up - down) - (far_up - far_down)) / (12 * step)
            for up, down, far_up, far_down in zip(
                *(at(row, n * step) for n in (1, -1, 2, -2)), strict=True
            )
        ]
        for row in range(3)
    ]
    return [np.array(output) for output in zip(*rows, strict=True)]


def assert_close(found, expected, tolerance):
    size = max(np.abs(x).max() for x in expected)
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, rtol=0, atol=tolerance * size)


def test_tangents_match_finite_differences(engine):
    found = pushed(engine, network, ARGS, TANGENTS)
    assert_close(found, finite_difference(network, ARGS, TANGENTS), 1e-8)
    assert_close(found, pushed(get_engine("numpy"), network, ARGS, TANGENTS), 1e-13)
    single = run(engine, lambda a: Directional(engine)(*a), ARGS + first(TANGENTS))
    assert_close(single, first(found), 1e-13)


def test_cotangents_are_the_transpose_with_no_conjugation(engine):
    pulled = run(engine, lambda a, g: engine.linearize(network, a, WRT).pull(g), ARGS, COTANGENTS)
    forward = zip(COTANGENTS, pushed(engine, network, ARGS, TANGENTS), strict=True)
    backward = zip(pulled, TANGENTS, strict=True)
    one, other = (sum(np.sum(x * y) for x, y in pairs) for pairs in (forward, backward))
    assert one == pytest.approx(other, rel=1e-12)
    single = run(engine, lambda a: Gradient(engine)(*a), ARGS + first(COTANGENTS))
    assert_close(single[:3], first(pulled[:3]), 1e-13)
    assert not np.any(single[3])


def test_a_missing_tangent_is_zero(engine):
    found = pushed(engine, network, ARGS, [None, None, TANGENTS[2], None])
    zeros = [t * (i == 2) for i, t in enumerate(TANGENTS)]
    assert_close(found, pushed(engine, network, ARGS, zeros), 1e-13)


def test_forward_over_reverse(engine):
    tape, args = get_engine("numpy"), ARGS + first(COTANGENTS)
    found = pushed(engine, Gradient(engine), args, TANGENTS)
    assert_close(found, finite_difference(Gradient(tape), args, TANGENTS), 1e-8)
    assert_close(found, pushed(tape, Gradient(tape), args, TANGENTS), 1e-12)


def test_forward_over_forward(engine):
    def mixed(engine):
        inner = Directional(engine)
        return run(engine, lambda a, t: engine.jvp(inner, a, WRT, t), args, first(TANGENTS))

    tape, args = get_engine("numpy"), ARGS + first(OTHERS)
    found = mixed(engine)
    assert_close(found, first(finite_difference(Directional(tape), args, TANGENTS)), 1e-8)
    assert_close(found, mixed(tape), 1e-12)


@pytest.mark.parametrize("result", ["ESesad", "PpsSaeEd"])
def test_a_site_goes_in_as_its_double_tensor_would(result):
    shapes = (2, 3, 4, 5, 2), (2, 3, 4, 5, 2), (2, 3, 2, 3, 6, 7)
    ket, bra, x = (noise(shape, n) for n, shape in enumerate(shapes))
    physical = "P" if "P" in result else "p"
    expected = np.einsum(f"pnesw,{physical}NESW,WNwnad->{result}", ket, bra, x, optimize=True)
    assert_close([with_site(f"WNwnad->{result}", ket, bra, x)], [expected], 1e-13)


def test_a_long_pairing_keeps_single_precision():
    x = np.full((2048, 2048), 0.1, np.float32)
    assert pairing(x, x).item() == pytest.approx(x.size * float(x[0, 0]) ** 2, rel=2e-6)
