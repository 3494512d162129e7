"""Matrix algebra on blocked matrices with no charge, sector by sector.

With the signs that contracting its columns brings, such a tensor multiplies as a plain matrix
does, for fermions too. So each dense decomposition serves for every sector.
"""

from collections import Counter
from collections.abc import Mapping

import autoray
import numpy as np
from autoray import do

from tnexci.engine import Array
from tnexci.system.grading import Charge, ChargeGroup
from tnexci.tensor import decompositions
from tnexci.tensor.arrays import dagger
from tnexci.tensor.blocked.storage import tiles
from tnexci.tensor.blocked.strands import KET, ChargedLeg, charged, fusion, strand
from tnexci.tensor.blocked.tensor import Blocked, Form, Label, plain_form
from tnexci.tensor.blocked.transfer import to_host
from tnexci.tensor.legs import Leg, dual

Sectors = dict[Charge, Array]  # by the charge of their rows


def _closed(x: Blocked, plain: Form) -> dict[Label, Array]:
    return x.arranged(plain.order, plain.split, plain.order[plain.split :])


def _sectors(x: Blocked) -> Sectors:
    plain = plain_form(x.form.group, x.shape)
    flat = _closed(x, plain)[Label(plain.group.zero)]
    return {
        charge: tile.of(flat) for charge, tile in tiles(plain.storage(plain.group.zero)).items()
    }


def _matrix(like: Blocked, rows: Leg, columns: Leg, sectors: Sectors) -> Blocked:
    plain = plain_form(like.form.group, (rows, columns))
    blocks = [sectors[charge].reshape((-1,)) for charge in tiles(plain.storage(plain.group.zero))]
    signed = Blocked(like.engine, plain, {Label(plain.group.zero): do("concatenate", blocks)})
    return Blocked(like.engine, plain, _closed(signed, plain))


def on_host(x: Blocked) -> np.ndarray:
    """The plain matrix that multiplies as this tensor does."""
    plain = plain_form(x.form.group, x.shape)
    return to_host(Blocked(x.engine, plain, _closed(x, plain)))


def _row_leg(group: ChargeGroup, sizes: Mapping[Charge, int]) -> ChargedLeg:
    """Its states are in the order of their charges, so that equal sizes make an equal leg."""
    return charged(strand(group, tuple(x for x in sorted(sizes) for _ in range(sizes[x])), KET))


def _sizes(leg: ChargedLeg) -> dict[Charge, int]:
    members = fusion(leg.strands[0].group, leg.strands).members
    return {charge: len(states) for charge, states in members.items()}


def _factors(x: Blocked, left: Sectors, right: Sectors) -> tuple[Blocked, Blocked]:
    middle = _row_leg(x.form.group, {charge: y.shape[0] for charge, y in right.items()})
    return _matrix(x, x.shape[0], dual(middle), left), _matrix(x, middle, x.shape[1], right)


def _mirrored(x: Blocked, sectors: Sectors) -> Blocked:
    return _matrix(x, dual(x.shape[1]), dual(x.shape[0]), sectors)


@dagger.register(Blocked)
def _dagger(x: Blocked) -> Blocked:
    return _mirrored(x, {charge: dagger(y) for charge, y in _sectors(x).items()})


def _inverse(x: Blocked) -> Blocked:
    return _mirrored(x, {charge: do("linalg.inv", y) for charge, y in _sectors(x).items()})


def _qr(x: Blocked) -> tuple[Blocked, Blocked]:
    each = {charge: do("linalg.qr", y) for charge, y in _sectors(x).items()}
    return _factors(x, *({charge: y[n] for charge, y in each.items()} for n in (0, 1)))


@decompositions.svd.register("tnexci_blocks")
def _svd(x: Blocked) -> tuple[Array, ...]:
    """The singular values are a dense vector, which descends within each sector."""
    each = {charge: decompositions.svd(y) for charge, y in _sectors(x).items()}
    u, vh = _factors(x, *({charge: y[n] for charge, y in each.items()} for n in (0, 2)))
    return u, do("concatenate", [each[charge][1] for charge in sorted(each)]), vh


@decompositions.leading_states.register(ChargedLeg)
def _leading_states(leg: ChargedLeg, values: np.ndarray, count: int) -> Leg:
    (states,) = leg.strands
    leading = np.argsort(-values, kind="stable")[:count]
    return _row_leg(states.group, Counter(states.charges[n] for n in leading))


@decompositions.truncated_inverse.register(Blocked)
def _truncated_inverse(u: Blocked, s: Array, vh: Blocked, kept: ChargedLeg) -> tuple[Array, Array]:
    (states,), left, right = vh.shape[0].strands, _sectors(u), _sectors(vh)  # type: ignore[attr-defined]
    each = {
        x: decompositions.truncated_inverse(left[x], s[states.charges.index(x) :], right[x], size)
        for x, size in _sizes(kept).items()
    }
    u_hat, v_hat = ({charge: y[n] for charge, y in each.items()} for n in (0, 1))
    return _matrix(u, kept, dual(u.shape[0]), u_hat), _matrix(
        u, dual(vh.shape[1]), dual(kept), v_hat
    )


@decompositions.search_width.register(ChargedLeg)
def _search_width(rows: ChargedLeg, columns: ChargedLeg, chi: int, kept: ChargedLeg | None) -> Leg:
    """Each sector gets the margin of a dense matrix, over its share of chi."""
    sides = _sizes(rows), _sizes(dual(columns))  # type: ignore[arg-type]
    most = {x: min(size, sides[1][x]) for x, size in sides[0].items() if x in sides[1]}
    shares = most if kept is None else _sizes(kept)
    whole, margin = sum(shares.values()), decompositions.dense_width
    widths = {x: min(most[x], margin(shares.get(x, 0) * chi // whole)) for x in most}
    return dual(_row_leg(rows.strands[0].group, widths))


autoray.register_function("tnexci_blocks", "linalg.inv", _inverse)
autoray.register_function("tnexci_blocks", "linalg.qr", _qr)
