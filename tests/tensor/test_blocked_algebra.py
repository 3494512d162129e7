"""Blocked tensors with random charges do what dense ones do."""

import numpy as np
import pytest
from autoray import do

from tests.support.blocks import group_of, random_blocked, random_leg
from tnexci.engine import get_engine
from tnexci.tensor import decompositions
from tnexci.tensor.arrays import dagger, einsum, inner, norm, pairing, scaled
from tnexci.tensor.blocked.strands import BRA, KET, as_table, from_table
from tnexci.tensor.blocked.transfer import BlockedPacking, every_total, to_host
from tnexci.tensor.legs import dual, fuse, split, translated, transpose
from tnexci.tensor.tape import Tape

GROUPS = [group_of(0), group_of(2), group_of(0, 2), group_of(0, 0, signs=(-1, -1))]
FERMIONS = [group_of(2, is_fermionic=True), group_of(2, 0, is_fermionic=True)]
NETWORKS = "abc,cbd->da", "abcd,bd->ca", "ab,cd->cadb", "abcd,cefa,fg->gbed", "abc,ade,bdf,cef->"


def cases(groups):
    return pytest.mark.parametrize(("group", "seed"), [(g, n) for g in groups for n in range(4)])


def network(random, group, equation, is_charged=True):
    """One tensor for each term. A leg's second end is the dual of its first."""
    known, tensors = {}, []
    for labels in equation.split("->")[0].split(","):
        shape = [dual(known[x]) if x in known else None for x in labels]
        shape = [leg or random_leg(random, group, random.choice([KET, BRA])) for leg in shape]
        known |= dict(zip(labels, shape, strict=True))
        tensor = random_blocked(random, group, shape)
        if is_charged:
            totals = every_total(tensor.form)
            chosen = [totals[n] for n in random.integers(len(totals), size=2)]
            tensor = random_blocked(random, group, shape, [group.zero, *chosen])
        tensors.append(tensor)
    return tensors


@cases(GROUPS)
def test_a_network_is_contracted_as_the_dense_one(group, seed):
    random = np.random.default_rng(seed)
    for equation in NETWORKS:
        tensors = network(random, group, equation)
        expected = np.einsum(equation, *map(to_host, tensors))
        np.testing.assert_allclose(to_host(einsum(equation, *tensors)), expected, atol=1e-12)


@cases(GROUPS)
def test_sums_products_and_regrouping_equal_the_dense_ones(group, seed):
    random = np.random.default_rng(seed)
    (x,) = network(random, group, "abcd")
    y = transpose(random_blocked(random, group, x.shape[::-1]), (3, 2, 1, 0))
    a, b = to_host(x), to_host(y)
    np.testing.assert_allclose(to_host(x - y * 2j), a - b * 2j)
    assert inner(x, y) == pytest.approx(np.vdot(a, b))
    assert norm(x) == pytest.approx(np.linalg.norm(a))
    overlap = pairing(x.conj(), y)
    np.testing.assert_allclose(to_host(scaled(y, overlap)), np.vdot(a, b) * b)
    np.testing.assert_array_equal(to_host(fuse(y, 1, 3)), b.reshape(len(b), -1))
    np.testing.assert_array_equal(to_host(split(fuse(y, 3, 1), *y.shape)), b)
    np.testing.assert_array_equal(to_host(translated(x, (1, 0))), a)
    assert from_table(group, as_table(fuse(x, 1, 3).shape)) == list(fuse(x, 1, 3).shape)


@cases(GROUPS)
def test_the_tape_carries_a_batch_of_charged_tangents_both_ways(group, seed):
    random = np.random.default_rng(seed)
    tensors = network(random, group, NETWORKS[3], is_charged=False)

    def fn(*arrays):
        return (einsum(NETWORKS[3], *arrays),)

    blocked, dense = (Tape(fn, args, (1,)) for args in (tensors, list(map(to_host, tensors))))
    shapes = tensors[1].shape, tuple(map(dual, fn(*tensors)[0].shape))
    for shape, way in zip(shapes, ("push", "pull"), strict=True):
        totals = every_total(random_blocked(random, group, shape).form)[:3]
        batch = random_blocked(random, group, (3, *shape), totals)
        (result,), (expected,) = (
            getattr(blocked, way)([batch]),
            getattr(dense, way)([to_host(batch)]),
        )
        np.testing.assert_allclose(to_host(result), expected, atol=1e-12)


@cases(GROUPS)
def test_rows_of_a_solve_keep_every_part_and_the_norm(group, seed):
    random = np.random.default_rng(seed)
    like = network(random, group, "abc,de", is_charged=False)
    batch = random_blocked(random, group, (2, *like[0].shape), every_total(like[0].form)[:2])
    packing = BlockedPacking(get_engine("numpy"), like, [batch])
    rows = packing.pack([batch, None], 2)
    first, second = map(to_host, packing.unpack(rows))
    np.testing.assert_array_equal(first, to_host(batch))
    assert not second.any()
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), list(map(np.linalg.norm, first)))


@cases(GROUPS + FERMIONS)
def test_decompositions_give_back_the_matrix(group, seed):
    random = np.random.default_rng(seed)
    x = fuse(network(random, group, "abcd", is_charged=False)[0], 2, 2)
    u, s, vh = decompositions.svd(x)
    dense = np.linalg.svd(to_host(x), compute_uv=False)
    np.testing.assert_allclose(np.sort(s)[::-1], dense[: len(s)], atol=1e-12)
    q, r = do("linalg.qr", x)
    assert norm(q @ r - x) < 1e-12 and norm(u @ (dagger(u) @ x) - x) < 1e-12
    kept = decompositions.leading_states(vh.shape[0], s, count := (len(s) + 1) // 2)
    u_hat, v_hat = decompositions.truncated_inverse(u, s, vh, kept)
    rest = x - (x @ v_hat) @ (u_hat @ x)
    assert norm(rest) == pytest.approx(np.linalg.norm(dense[count:]), abs=1e-12)
    square = dagger(u) @ x @ dagger(x) @ u
    assert norm(do("linalg.inv", square) @ square @ vh - vh) < 1e-9


@cases(FERMIONS)
def test_fermions_give_one_result_in_whatever_order_they_are_contracted(group, seed):
    random = np.random.default_rng(seed)
    a, b, c = network(random, group, "abcd,cefa,fgd", is_charged=False)
    odd = [total for total in every_total(a.form) if total[0]]
    a = random_blocked(random, group, a.shape, odd, end=2)
    c = random_blocked(random, group, c.shape, [group.minus(total) for total in odd], end=3)
    ways = [
        einsum("bdef,fgd->beg", einsum("abcd,cefa->bdef", a, b), c),
        einsum("abcd,dgcea->beg", a, einsum("fgd,cefa->dgcea", c, b)),
        einsum("cefa,fgabc->beg", b, einsum("fgd,abcd->fgabc", c, a)),
    ]
    for way in ways[1:]:
        np.testing.assert_allclose(to_host(way), to_host(ways[0]), atol=1e-12)
    assert to_host(pairing(a.conj(), a)).item() == pytest.approx(np.linalg.norm(to_host(a)) ** 2)


def test_legs_whose_charges_do_not_match_are_refused():
    (x,) = network(np.random.default_rng(1), group_of(0), "ab")
    with pytest.raises(ValueError, match="do not match"):
        einsum("ab,cb->ac", x, x)
