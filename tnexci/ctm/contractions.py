"""The contractions of a CTM step, drawn for the north and the north-west.

The environment is a ring whose legs all run clockwise, so turning the site tensor gives the other
three directions. Capitals are the bra's legs. A fused leg is ordered (ket, bra, χ): with χ last,
every copy between two matrix products moves long contiguous runs.
"""

from autoray import do

from tnexci.engine import Array
from tnexci.tensor.arrays import divide, einsum, pairing, transpose
from tnexci.tensor.legs import fuse, legs, split


def turn(site: Array, direction: int) -> Array:
    """The site tensor with `direction` as its north."""
    return transpose(site, (0, *(1 + (direction + i) % 4 for i in range(4))))


def join_edges(west: Array, north: Array) -> Array:
    """Join two edges around a missing site, laid out for `absorb`.

    ┌──b── north ─d
    │        ║n
    west ═w
    │a
    """
    return einsum("awWb,bnNd->WNwnad", west, north)


def _absorb_ket(edges: Array, ket: Array) -> Array:
    """[W,N,w,n,a,d] to [W,N,p,e,s,a,d]."""
    (physical, _, east, south, _), outer = legs(ket), legs(edges)
    product = fuse(einsum("pnesw->peswn", ket), 3, 2) @ fuse(edges, 2, 2, 2)
    return split(product, *outer[:2], physical, east, south, *outer[4:])


def absorb(edges: Array, ket: Array, bra: Array) -> Array:
    """Put a site between joined edges, the ket and then the bra: [W,N,w,n,a,d] to [E,S,e,s,a,d].

    The legs of each layer are already adjacent when its turn comes, so nothing is copied between.
    """
    layered = _absorb_ket(edges, ket)
    closed = fuse(einsum("pNESW->ESWNp", bra), 2, 3) @ fuse(layered, 3, 4)
    return split(closed, *legs(bra)[2:4], *legs(layered)[3:])


def corner_with_edges(before: Array, corner: Array, after: Array) -> Array:
    return join_edges(einsum("awWb,bc->awWc", before, corner), after)


def fill_corner(edges: Array, ket: Array, bra: Array) -> Array:
    return fuse(einsum("ESesad->sSaeEd", absorb(edges, ket, bra)), 3, 3)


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
    """Û·Q and Q·V̂: all that the projectors on its two cuts need to know of a corner."""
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
    wide = einsum("ESesxd->xsSeEd", absorb(join_edges(opened, edge), ket, bra))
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
    closed = einsum("fsSa,WNpesad->fSWNped", south, _absorb_ket(join_edges(boundary, north), ket))
    column = fuse(einsum("PNESW->PESWN", bra), 2, 3) @ fuse(closed, 1, 3, 3)
    (physical, _, east, _, _), outer = legs(bra), legs(closed)
    return einsum("fPEped->PpfeEd", split(column, outer[0], physical, east, *outer[4:]))


def bra_environment(*tensors: Array) -> tuple[Array]:
    """All of the network but one bra tensor, over the norm. Takes C₀, T₀, …, T₃, ket, bra."""
    c0, t0, c1, t1, c2, t2, c3, t3, ket, bra = tensors
    north_west, south_east = join_edges(side(c3, t3, c0), t0), join_edges(side(c1, t1, c2), t2)
    hole = einsum("WNwnad,pnesw,ESesda->pNESW", north_west, ket, south_east)
    return (divide(hole, pairing(hole, bra)),)
