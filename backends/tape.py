"""The base of engines that can take the built-in tape's derivatives."""

from collections.abc import Mapping, Sequence

from tnexci.engine import Array, Engine, LinearMap, Pure, Strategy
from tnexci.tensor.tape import TAPE

__all__ = ["TapeEngine"]


class TapeEngine(Engine):
    """An `Engine` with `jvp`, `vjp` and `linearize` built in, for arrays like NumPy's."""

    _strategies: Mapping[str, Strategy] = {"tape": TAPE}
    memory_overhead = 1.0

    def linearize(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> LinearMap:
        return self._strategies[self.differentiation].linearize(fn, args, wrt)

    def jvp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], tangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        return self._strategies[self.differentiation].jvp(fn, args, wrt, tangents)

    def vjp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], cotangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        return self._strategies[self.differentiation].vjp(fn, args, wrt, cotangents)
