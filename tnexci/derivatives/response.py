"""The response of the environment to a change of the site tensors, by linear solves."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from autoray import do

from tnexci.ctm import step
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Key, Layout, Values, evaluate
from tnexci.derivatives import gmres
from tnexci.derivatives.chain import Linearized
from tnexci.derivatives.schemes import DEFAULT, Scheme
from tnexci.derivatives.shift import Momentum, Shift, is_time_reversal_invariant
from tnexci.derivatives.tiling import Tiling
from tnexci.engine import Array, Engine
from tnexci.tensor import host, legs
from tnexci.tensor.arrays import is_complex, with_precision


def _solve_over_reals(
    engine: Engine, jacobian: gmres.Map, rhs: Array, tolerance: float, shared: bool, *_: object
) -> tuple[Array, int]:
    """GMRES for an f′ that commutes with real factors only: on real rows of twice the length."""
    length = rhs.shape[1]

    def apart(rows: Array) -> Array:
        return do("concatenate", [do("real", rows), do("imag", rows)], axis=1)

    def joined(rows: Array) -> Array:
        return rows[:, :length] + 1j * rows[:, length:]

    solution, steps = gmres.solve(
        engine, lambda rows: apart(jacobian(joined(rows))), apart(rhs), tolerance, shared
    )
    return joined(solution), steps


def _batches(rows: Array, width: int) -> list[Array]:
    return [rows[start : start + width] for start in range(0, rows.shape[0], width)]


class Rows:
    """Batches of the tensors with these keys, as one batch of rows for a linear solve."""

    def __init__(self, packing: host.Packing, keys: Sequence[Key]) -> None:
        self._packing, self._keys = packing, keys

    def pack(self, batches: Values, keys: Sequence[Key] | None = None) -> Array:
        """Other `keys` must name tensors with the same legs, as the renewed ones have."""
        count = next(iter(batches.values())).shape[0]
        return self._packing.pack([batches.get(key) for key in keys or self._keys], count)

    def unpack(self, rows: Array, keys: Sequence[Key] | None = None) -> Values:
        return dict(zip(keys or self._keys, self._packing.unpack(rows), strict=True))


class Response:
    """The CTM step f(W, A, Ā), linearised at its fixed point W₀ once for all momenta.

    With a `period` below 4, only changes that share that rotation symmetry can be followed.
    It works in single precision if that changes f′ by less than `slack`, relative to itself.
    A finite `slack` also lets the solves estimate their last residual, which saves a step.
    """

    def __init__(
        self,
        env: FixedPoint,
        period: int = 4,
        make_complex: bool = False,
        scheme: Scheme = DEFAULT,
        slack: float = 0.0,
    ) -> None:
        self.engine, self.layout = scheme.engine(env.engine), Layout(env.state.cell, period)
        layout = self.layout
        self.boundary = layout.keys("C", "T")
        self.kets, self.bras = (
            [Key(kind, 0, site) for site in range(layout.cell.size)] for kind in ("A", "A*")
        )
        self.renewed = list(map(step.renewed, self.boundary))
        values = env.tensors(layout, make_complex)
        values |= step.held_values(layout, values)
        self.nodes = [
            *step.turn_nodes(layout),
            *step.enlarge_nodes(layout),
            *scheme.projector_nodes(layout),
            *step.grow_nodes(layout),
            *step.normalise_nodes(layout),
        ]
        values = scheme.settled(env, layout, self.nodes, values)
        self.values = evaluate(self.engine, self.nodes, values)
        self.is_real = not is_complex(self.values[self.kets[0]])
        # An SVD conjugates. Real tensors hide that, since their tangents are split into real ones.
        self._real_linear = not (scheme.is_holomorphic or self.is_real)
        self.single = slack == np.inf or (slack > 0 and self._rough[1] < slack)
        self._looks_ahead = 0 < slack < np.inf
        self._may_round = scheme.is_holomorphic and not self.single
        if self.single and slack < np.inf:
            self.jacobian = self._rough[0]
        self.values = self.rounded(self.values)

    def rounded(self, values: Values) -> Values:
        """In the precision that this response works in."""
        return {key: with_precision(x, self.single) for key, x in values.items()}

    @functools.cached_property
    def _rough(self) -> tuple[Linearized, float]:
        """f′ in single precision, and what that does to it on a random change of each element."""
        engine, random, images = self.engine, np.random.default_rng(0), []
        probe = {x: host.jittered(self.values[x][None], engine, random) for x in self.boundary}
        for single in (False, True):
            values, tangents = (
                {key: with_precision(x, single) for key, x in tensors.items()}
                for tensors in (self.values, probe)
            )
            jacobian = Linearized(self.engine, self.nodes, values, self.boundary)
            pushed = jacobian.push(tangents, Shift(), keep=False)
            images.append(engine.to_numpy(self.packing().pack(pushed, self.renewed)))
        error = np.linalg.norm(images[1] - images[0]) / (np.linalg.norm(images[0]) + 1e-300)
        return jacobian, float(error)

    @functools.cached_property
    def jacobian(self) -> Linearized:
        """f′ = ∂f/∂W, the kernel that nearly all the time goes into."""
        return Linearized(self.engine, self.nodes, self.values, self.boundary)

    @functools.cached_property
    def ket(self) -> Linearized:
        return Linearized(self.engine, self.nodes, self.values, self.boundary + self.kets)

    @functools.cached_property
    def bra(self) -> Linearized:
        return Linearized(self.engine, self.nodes, self.values, self.boundary + self.bras)

    @functools.cached_property
    def both(self) -> Linearized:
        active = self.boundary + self.kets + self.bras
        return Linearized(self.engine, self.nodes, self.values, active)

    def backward(self, halves: int) -> Linearized:
        """What a derivative by the bras, and for two halves by the kets too, is pulled through."""
        return self.bra if halves == 1 else self.both

    def by_half(self, pulled: Values, halves: int, shift: Shift) -> list[np.ndarray]:
        return [self.rows(pulled, keys, shift) for keys in (self.bras, self.kets)[:halves]]

    @functools.cached_property
    def hole(self) -> Linearized:
        nodes = step.bra_environment_nodes(self.layout)
        return Linearized(self.engine, nodes, self.values, self.boundary + self.kets)

    def tangents(
        self, k: Momentum | Tiling, rows: np.ndarray, keys: Sequence[Key], width: int | None = None
    ) -> tuple[list[Values], Shift]:
        """Host rows, each holding one tensor per site, as tangents in the cheapest arithmetic.

        They come in batches of this `width`, or all in one.
        """
        shift = k if isinstance(k, Tiling) else Shift(k)
        real = self.is_real and is_time_reversal_invariant(shift.k) and not rows.imag.any()
        shift = dataclasses.replace(shift, split=self.is_real and not real)
        like = [self.values[key] for key in keys]
        whole = rows.real if real else rows.astype(complex)

        def placed(batch: np.ndarray) -> Values:
            parts = zip(keys, legs.unpack(shift.encode(batch), like), strict=True)
            return {
                at: host.site_tensor(self.engine, at.site, x, at in self.bras) for at, x in parts
            }

        return [self.rounded(placed(x)) for x in _batches(whole, width or len(rows))], shift

    def rows(self, batches: Values, keys: Sequence[Key], shift: Shift) -> np.ndarray:
        """The cotangents of site tensors, as rows on the host."""
        count = next(iter(batches.values())).shape[0]
        parts = [
            host.site_slopes(self.engine, key.site, batches[key], key in self.bras)
            if key in batches
            else np.zeros((count, *map(int, self.values[key].shape)))
            for key in keys
        ]
        return np.asarray(shift.decode(with_precision(legs.pack(parts), single=False)))

    def packing(self, examples: Iterable[Values] = (), back: bool = False) -> Rows:
        """For tangents of the corners and edges with the charges of these, or `back` cotangents."""
        like = [self.values[step.held(key) if back else key] for key in self.boundary]
        present = [x[key] for x in examples for key in self.boundary + self.renewed if key in x]
        return Rows(host.packing(self.engine, like, present), self.boundary)

    def push(self, rows: Array, shift: Shift, jacobian: Linearized, packing: Rows) -> Array:
        """f′·rows."""
        return packing.pack(jacobian.push(packing.unpack(rows), shift, False), self.renewed)

    def pull(self, rows: Array, shift: Shift, jacobian: Linearized, packing: Rows) -> Array:
        """f′ᵀ·rows."""
        return packing.pack(jacobian.pull(packing.unpack(rows, self.renewed), shift))

    def respond(
        self, side: Linearized, sources: Sequence[Values], shift: Shift, tolerance: float
    ) -> list[Values]:
        """The tangents of the corners and edges: dW with (1 − f′)·dW = what `sources` add to f.

        Several batches pass through the step in turn, and share one Krylov space.
        """
        # The packing must hold the charges of every batch. Only corners and edges wait for it.
        pushed = [side.push(x, shift, keep=False) for x in sources]
        packing = self.packing(pushed)
        rhs = [packing.pack(pushed.pop(0), self.renewed) for _ in sources]
        return list(map(packing.unpack, self._solve(self.push, packing, rhs, shift, tolerance)))

    def respond_back(
        self, cotangents: Sequence[Values], shift: Shift, tolerance: float
    ) -> list[Values]:
        """The cotangents of the step's outputs: y with (1 − f′ᵀ)·y = those of W."""
        packing = self.packing(cotangents, back=True)
        solved = self._solve(
            self.pull, packing, list(map(packing.pack, cotangents)), shift, tolerance
        )
        return [packing.unpack(x, self.renewed) for x in solved]

    def _solve(
        self,
        apply: Callable[[Array, Shift, Linearized, Rows], Array],
        packing: Rows,
        batches: list[Array],
        shift: Shift,
        tolerance: float,
    ) -> list[Array]:
        def inward(rows: Array, single: bool) -> Iterator[Array]:
            return (shift.encode(with_precision(x, single)) for x in _batches(rows, width))

        def outward(parts: Iterable[Array]) -> Array:
            whole = [shift.decode(x) for x in parts]
            return whole[0] if len(whole) == 1 else do("concatenate", whole)

        def through(jacobian: Linearized, single: bool) -> gmres.Map:
            return lambda rows: outward(
                apply(x, shift, jacobian, packing) for x in inward(rows, single)
            )

        rhs, shared, rough = with_precision(outward(batches), False), len(batches) > 1, None
        width = rhs.shape[0] // len(batches)
        # A single row would not repay setting up a second f′, but a finite slack has done that.
        if self._may_round and (shared or self._looks_ahead):
            rough = gmres.Rough(through(self._rough[0], True), self._rough[1])
        solve = _solve_over_reals if self._real_linear else gmres.solve
        exact = through(self.jacobian, self.single)
        solved, _ = solve(self.engine, exact, rhs, tolerance, shared, rough, self._looks_ahead)
        return list(inward(solved, self.single))

    def norm_rows(self, tangents: Values, shift: Shift) -> np.ndarray:
        """N_k·B, from the tangents of the kets and the environment's response to them."""
        holes = self.hole.push(tangents, shift)
        renamed = {key: holes[key._replace(kind="hole")] for key in self.bras}
        return self.rows(renamed, self.bras, shift)
