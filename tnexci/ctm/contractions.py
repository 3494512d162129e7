"""The contractions of a CTM step, drawn for the north and the north-west.

The environment is a ring whose legs all run clockwise, so turning the site tensor gives the other
three directions. Capitals are the bra's legs. A fused leg is ordered (ket, bra, χ): with χ last,
every copy between two matrix products moves long contiguous runs.
"""

from autoray import do

from tnexci.arrays import contract, divide, fuse, pairing, transpose
from tnexci.engine import Array


def turn(site: Array, direction: int) -> Array:
    """The site tensor with `direction` as its north."""
    return transpose(site, (0, *(1 + (direction + i) % 4 for i in range(4))))


def frame(west: Array, north: Array) -> Array:
    """Join two edges around a missing site, laid out for `absorb`.

    ┌──b── north ─d
    │        ║n
    west ═w
    │a
    """
    return contract("awWb,bnNd->WNwnad", west, north)


def _absorb_ket(framed: Array, ket: Array) -> Array:
    """[W,N,w,n,a,d] to [WN,pes,ad]."""
    return fuse(contract("pnesw->peswn", ket), 3, 2) @ fuse(framed, 2, 2, 2)


def absorb(framed: Array, ket: Array, bra: Array) -> Array:
    """Put a site into a frame, the ket and then the bra: [W,N,w,n,a,d] to [E,S,e,s,a,d].

    The legs of each layer are already adjacent when its turn comes, so nothing is copied between.
    """
    _, _, east, south, _ = ket.shape
    ends = tuple(framed.shape[4:])
    layered = _absorb_ket(framed, ket)
    closing = fuse(contract("pNESW->ESWNp", bra), 2, 3)
    closed = closing @ layered.reshape((closing.shape[1], -1))
    return closed.reshape((east, south, east, south, *ends))


def corner_frame(before: Array, corner: Array, after: Array) -> Array:
    return frame(contract("awWb,bc->awWc", before, corner), after)


def fill_corner(framed: Array, ket: Array, bra: Array) -> Array:
    return fuse(contract("ESesad->sSaeEd", absorb(framed, ket, bra)), 3, 3)


def enlarged_corner(
    before: Array, corner: Array, after: Array, ket: Array, bra: Array
) -> tuple[Array]:
    """Absorb one site into a corner, giving the matrix Q from south to east.

    corner ─ after ─d
      │        ║
    before ═ site ═e
      │a       ║s
    """
    return (fill_corner(corner_frame(before, corner, after), ket, bra),)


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
    *_, south, west = ket.shape
    split = p_tilde.reshape((-1, west, west, edge.shape[0]))
    wide = contract("ESesxd->xsSeEd", absorb(frame(split, edge), ket, bra))
    return ((fuse(wide, 3, 3) @ p).reshape((-1, south, south, p.shape[1])),)


def normalised(tensor: Array, functional: Array) -> tuple[Array]:
    """Divide by a linear functional. A norm would not be holomorphic."""
    return (divide(tensor, pairing(functional, tensor)),)


def cap(before: Array, edge: Array, after: Array) -> Array:
    """One whole side of the ring: an edge with the corners at its ends."""
    return contract("ab,bwWc,cd->awWd", before, edge, after)


def open_column(boundary: Array, north: Array, south: Array, ket: Array, bra: Array) -> Array:
    """Absorb a column of one site and its two edges, leaving the physical legs P, p open.

    ┌─────── north ─d
    │          ║
    boundary ═ site ═e
    │          ║
    └─────── south ─f
    """
    framed = frame(boundary, north)
    legs = (*framed.shape[:2], ket.shape[0], *ket.shape[2:4], *framed.shape[4:])
    closed = contract("fsSa,WNpesad->fSWNped", south, _absorb_ket(framed, ket).reshape(legs))
    column = fuse(contract("PNESW->PESWN", bra), 2, 3) @ fuse(closed, 1, 3, 3)
    shape = (closed.shape[0], bra.shape[0], bra.shape[2], *closed.shape[4:])
    return contract("fPEped->PpfeEd", column.reshape(shape))


def bra_environment(*tensors: Array) -> tuple[Array]:
    """All of the network but one bra tensor, over the norm. Takes C₀, T₀, …, T₃, ket, bra."""
    c0, t0, c1, t1, c2, t2, c3, t3, ket, bra = tensors
    north_west, south_east = frame(cap(c3, t3, c0), t0), frame(cap(c1, t1, c2), t2)
    hole = contract("WNwnad,pnesw,ESesda->pNESW", north_west, ket, south_east)
    return (divide(hole, pairing(hole, bra)),)
