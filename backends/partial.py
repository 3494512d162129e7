"""What torch and JAX both need before their transforms can see a pure function."""

from collections.abc import Callable, Sequence

from tnexci.engine import Array, Pure


def varying(
    fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]
) -> tuple[Callable[..., tuple[Array, ...]], tuple[Array, ...]]:
    """`fn` as a function of the arguments at `wrt` alone, and those arguments."""

    def restricted(*varied: Array) -> tuple[Array, ...]:
        replaced = dict(zip(wrt, varied, strict=True))
        return tuple(fn(*(replaced.get(i, arg) for i, arg in enumerate(args))))

    return restricted, tuple(args[i] for i in wrt)
