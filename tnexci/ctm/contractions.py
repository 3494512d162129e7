"""The contractions of a CTM step, drawn for the north and the north-west.

The environment is a ring whose legs all run clockwise, so turning the site tensor gives the other
three directions. Capitals are the bra's legs. A fused leg is ordered (ket, bra, χ): with χ last,
every copy between two matrix products moves long contiguous runs.
"""

from autoray import do

from tnexci.engine import Array
from tnexci.tensor.arrays import divide, einsum, pairing
from tnexci.tensor.legs import fuse, legs, split, transpose
from tnexci.tensor.site import with_site


def turn(site: Array, direction: int) -> Array:
    """The site tensor with `direction` as its north."""
    return transpose(site, (0, *(1 + (direction + i) % 4 for i in range(4))))


def join_edges(west: Array, north: Array) -> Array:
    """Join two edges around a missing site, laid out so that it goes in without a copy.

    ┌──b── north ─d
    │        ║n
    west ═w
    │a
    """
    return einsum("awWb,bnNd->WNwnad", west, north)


def corner_with_edges(before: Array, corner: Array, after: Array) -> Array:
    return join_edges(einsum("awWb,bc->awWc", before, corner), after)


def fill_corner(edges: Array, ket: Array, bra: Array) -> Array:
    return fuse(with_site("WNwnad->sSaeEd", ket, bra, edges), 3, 3)


def enlarged_corner(
    before: Array, corner: Array, after: Array, ket: Array, bra: Array
) -> tuple[Array]:
    """Absorb one site into a corner, giving the matrix Q from south to east.

    corner ─ after ─d
      │        ║
    before ═ site ═e
      │a       ║s
    """
    return (fill_corner(corner_with_edges(before, corner, after), ket, bra),)


def sketch(u_hat: Array, enlarged: Array, v_hat: Array) -> tuple[Array, Array]:
    """Û·Q and Q·V̂: all that the projectors on its two bonds need to know of a corner."""
    return u_hat @ enlarged, enlarged @ v_hat


def holomorphic_projectors(left: Array, right: Array, gauge: Array) -> tuple[Array, Array]:
    """P̃ and P near the fixed point, from Û·L, R·V̂ and the fixed point's own P̃."""
    p = right @ do("linalg.inv", gauge @ right)
    return do("linalg.inv", left @ p) @ left, p


def truncated_corner(p_tilde: Array, enlarged: Array, p: Array) -> tuple[Array]:
    return (p_tilde @ (enlarged @ p),)


def grown_edge(p_tilde: Array, edge: Array, ket: Array, bra: Array, p: Array) -> tuple[Array]:
    """Absorb one site into an edge and truncate both sides.

          ┌─ edge ─┐
    x─ P̃ ─┤   ║    ├─ P ─y
          └═ site ═┘
              ║s
    """
    (*_, south, west), (x, _), (_, y) = legs(ket), legs(p_tilde), legs(p)
    opened = split(p_tilde, x, west, west, legs(edge)[0])
    wide = with_site("WNwnxd->xsSeEd", ket, bra, join_edges(opened, edge))
    return (split(fuse(wide, 3, 3) @ p, x, south, south, y),)


def normalised(tensor: Array, functional: Array) -> tuple[Array]:
    """Divide by a linear functional. A norm would not be holomorphic."""
    return (divide(tensor, pairing(functional, tensor)),)


def side(before: Array, edge: Array, after: Array) -> Array:
    """One whole side of the ring: an edge with the corners at its ends."""
    return einsum("ab,bwWc,cd->awWd", before, edge, after)


def open_column(boundary: Array, north: Array, south: Array, ket: Array, bra: Array) -> Array:
    """Absorb a column of one site and its two edges, leaving the physical legs P, p open.

    ┌─────── north ─d
    │          ║
    boundary ═ site ═e
    │          ║
    └─────── south ─f
    """
    return with_site("WNwnad,fsSa->PpfeEd", ket, bra, join_edges(boundary, north), south)


def bra_environment(*tensors: Array) -> tuple[Array]:
    """All of the network but one bra tensor, over the norm. Takes C₀, T₀, …, T₃, ket, bra."""
    c0, t0, c1, t1, c2, t2, c3, t3, ket, bra = tensors
    north_west, south_east = join_edges(side(c3, t3, c0), t0), join_edges(side(c1, t1, c2), t2)
    hole = with_site("WNwnad,ESesda->pNESW", ket, None, north_west, south_east)
    return (divide(hole, pairing(hole, bra)),)
