"""The base of engines that take the built-in tape's derivatives."""

from collections.abc import Callable, Sequence

from tnexci.engine import Array, Engine, LinearMap, Pure
from tnexci.tensor.tape import Tape

__all__ = ["TapeEngine"]


class TapeEngine(Engine):
    """An `Engine` with `jvp`, `vjp` and `linearize` built in, for arrays like NumPy's."""

    memory_overhead = 1.0

    def linearize(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> LinearMap:
        return Tape(fn, args, wrt)

    def jvp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], tangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        pushed = Tape(fn, args, wrt).push([t.reshape((1, *t.shape)) for t in tangents])
        return _unbatched(pushed, lambda: fn(*args))

    def vjp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], cotangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        pulled = Tape(fn, args, wrt).pull([g.reshape((1, *g.shape)) for g in cotangents])
        return _unbatched(pulled, lambda: [args[i] for i in wrt])


def _unbatched(
    results: Sequence[Array | None], like: Callable[[], Sequence[Array]]
) -> tuple[Array, ...]:
    return tuple(
        like()[i] * 0.0 if result is None else result.reshape(tuple(result.shape[1:]))
        for i, result in enumerate(results)
    )
