"""The one policy of accuracy: how exactly a job is solved, and which shortcuts it may take.

`for_job` chooses it. Code that knows no job, such as the error bars of a stored spectrum, reads
`STANDARD` as it runs. So a test can replace that, and send a small job down a large one's path.
"""

from dataclasses import dataclass, replace

from tnexci.engine import Engine
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension


@dataclass(frozen=True)
class Policy:
    """The first five fields describe the job. docs/validation.md tests the others together."""

    chi: int = 0
    bond: int = 0  # D
    residual: float = 0.0  # relative, of the linear solves
    slack: float = 0.0  # single precision is used if its measured error is below this
    window_error: float = 0.0  # the singular value that a plaquette may leave out; 0 for none

    # The `size` from which each shortcut pays.
    rough_search_from: int = 100  # below, a point of a search is too cheap for any shortcut
    partial_svd_from: int = 128  # below, a full SVD is as fast as a truncated one
    sizeable_from: int = 150  # from here on, arithmetic costs more than Python does
    shared_from: int = 200  # below, keeping a shared Krylov space orthogonal costs what it saves
    half_chi_from: int = 600  # from here on, a CTM's early steps are worth taking at half the χ
    large_from: int = 1000  # from here on, a column takes seconds
    adaptive_from: float = 2e7  # solves × sites × χ³D⁴ that the full solver does within seconds
    blocks_from: float = 1.0  # the same for blocks, as a corner's share of the engine's batches
    least_rough_bond: int = 3  # below, a search takes no shortcut at any χ
    least_half_chi: int = 8  # a smaller environment is no start for a larger one
    adaptive_gain: float = 1.6  # the full solver's solves are this much cheaper, being batched
    low_rank_share: float = 0.7  # of a plaquette's operations, below which truncating it pays

    # The residual: a share of the truncation error, and a limit. Cheap solves get a wider margin.
    fine: tuple[float, float] = 0.01, 1e-6  # the limit is also the best that single precision does
    large: tuple[float, float] = 0.02, 3e-5
    loose: tuple[float, float] = 0.2, 1e-3  # for a sizeable job that wants only a rough S(k, ω)
    rough_curve: float = 0.02  # a smaller `tolerance` asks for solves as exact as the full solver's
    least_residual: float = 1e-9  # near what the environment itself has converged to
    guide_residual: float = 3e-3  # of N at a small χ, which only guides the adaptive solver
    guide_truncation: float = 0.01  # from this error on, that χ misleads more than it helps
    ample_guide: int = 32  # a larger χ for it would take longer than the columns that it saves

    # Single precision has one rule: it serves where its measured error is below what is bearable.
    rounding: tuple[float, float] = 1e-10, 3e-6  # the relative error of H in double and in single
    rough_margin: float = 3.0  # rounding may be a third of what a shared Krylov space may leave
    gradient_share: float = 0.05  # of a search's gradient, that rounding may make up
    hiding_noise: float = 5e-6  # the energy's noise must hide what rounding adds to it
    watched_floor: float = 2e-3  # below a finer floor, a search watches changes that it would blur
    least_seam_value: float = 1e-7  # a plaquette's projectors magnify rounding by its inverse

    # A search takes each point only as exactly as the norm g of its gradient calls for. Each pair
    # is a share and an upper limit.
    search_ctm: tuple[float, float] = 0.1, 1e-5  # of g², the energy left to gain, for the CTM
    search_rough_ctm: tuple[float, float] = 0.1, 1e-3  # of g, for a CTM that converges quickly
    search_residual: tuple[float, float] = 0.01, 1e-3  # of g, for the gradient's solve
    search_finest: float = 1e-10  # the tolerance below which neither goes
    search_floor: tuple[float, float] = 10, 3e-3  # of the truncation error: the least g resolved
    trusted_energy: float = 1e-4  # how far the result may move at a larger χ, over the coupling

    # The cut on N.
    safe_cut: float = 1e-5  # below this norm, a wide margin over the solves' error costs no weight
    # On H − H†. After loose solves that is their noise, and a wide margin would outrank χ's error.
    cut_margins: tuple[float, float] = 3.0, 1.5

    # The RPA stiffens a direction whose norm is below the first, and whose K/H is below the second.
    faint_norm: float = 0.01  # the false modes of saddles have been seen at up to 0.002
    least_stiffness: float = 0.5  # with 0.3 or 0.7, magnons at D = 3 move by up to 0.7%

    # The adaptive solver compares a result with all since this share of its columns, and this
    # many fewer. Cheap columns buy the safety of the long stretch.
    long_stretch: tuple[float, int] = 2 / 3, 8
    short_stretch: tuple[float, int] = 0.8, 4
    pole_share: float = 0.1  # of the tolerance, for the lowest pole, which is read most closely
    gauge_at: int = 4  # columns that suffice to aim one more at measuring ‖H·G‖
    steady: int = 16  # against lucky dips, its estimate must hold for one step in so many columns

    # With no `tolerance` given, it aims at this error of S(k, ω), or at that from χ if larger.
    usual_tolerance: float = 0.04
    roughest: float = 0.2  # however small χ is: beyond, a few columns would misplace whole peaks
    # Where it stops at χ and has a guide, it searches only above the cut.
    confined_share: float = 1.25  # on the error from χ, of which that subspace shows 2/3
    far_side: float = 0.5  # on the residuals of the RPA's Y, whose states lie at −E
    pole_margin: float = 1.5  # on a pole's error by its residual, which has been 0.6 to 1 of it

    # Errors of energies, which spectra/result/uncertainty.py adds up.
    typical: float = 0.8  # of the first-order bound, which holds for the worst direction only
    # Where null vectors do show the error of H, it is 0.25 to 4 times J times the truncation error.
    silent_gauge: float = 0.1
    hidden_error: float = 4.0
    long_wave: float = 1.0  # below this frame momentum, null vectors show too little of it as well
    lowerings: tuple[float, ...] = 3, 10, 100  # of the cut; the largest drift counts whole
    raising: tuple[float, float] = 3, 0.5  # and its share: a smaller basis overstates the drift

    # Errors of intensities: factors on the cut, each with the fitted share of the change it makes.
    higher_cuts: tuple[tuple[float, float], ...] = (3.0, 0.4), (10.0, 0.15)
    lower_cuts: tuple[tuple[float, float], ...] = (0.1, 0.8), (0.01, 0.8)
    shift_share: float = 0.8  # likewise, of the change that shifted poles make
    slight: float = 0.01  # an error of S(k, ω) that nobody would see
    # The noise of a powder's mean over directions: that of good data, and what misleads the eye.
    powder_errors: tuple[float, float] = 0.03, 0.1

    def for_solves(
        self, truncation_error: float, given: float | None, curve_error: float
    ) -> "Policy":
        """With the `given` residual, or else one below the error from finite χ.

        `curve_error` is what S(k, ω) may be off by; 0 if it is to be as exact as χ allows.
        """
        share, most = self.large if self.size >= self.large_from else self.fine
        if self.is_sizeable and curve_error >= self.rough_curve:
            share, most = self.loose[0], min(curve_error / 100, self.loose[1])
        default = min(max(share * truncation_error, self.least_residual), most)
        return replace(self, residual=given or float(default))

    def with_rounding(self) -> "Policy":
        """Single precision may err by as much as the solves do, unless those are too fine."""
        return replace(self, slack=self.residual * (self.residual > self.fine[1]))

    def with_low_rank(self, truncation_error: float) -> "Policy":
        """H errs by about three times the `window_error`, which keeps it below the error of χ."""
        error = min(self.residual, self.loose[0] * truncation_error)
        return replace(self, window_error=error * (self.is_sizeable and error > self.fine[1]))

    def seam_error(self, minority: float) -> float:
        """The `window_error` for one plaquette, relative to a seam's largest singular value.

        `minority` is the weight of a site's rarest physical state, over that of its commonest. The
        projectors fit the rarest that much worse, though an excitation may fill it.
        """
        return self.window_error * minority

    def krylov_slack(self, tolerance: float, remaining: float) -> float:
        """The `slack` of one step of a solve: its error scales what is still to be corrected."""
        return tolerance / (self.rough_margin * remaining)

    def search_tolerances(self, norm: float) -> tuple[float, float, float]:
        """For a gradient of this norm: those of the CTM, of a rough CTM, and of the solve."""
        ctm, residual = _capped(self.search_ctm, norm**2), _capped(self.search_residual, norm)
        rough = _capped(self.search_rough_ctm, norm) if self.searches_roughly else 0.0
        return max(ctm, self.search_finest), rough, max(residual, self.search_finest)

    def search_limits(self, ctm_tolerance: float, truncation_error: float) -> tuple[float, float]:
        """The noise of a point's energy, and the floor of its gradient.

        The energy jumps whenever the truncation moves, and the gradient is no better than that.
        """
        jumps = min(10 * truncation_error, 1e-6) + min(0.1 * truncation_error, 1e-4)
        return ctm_tolerance + jumps, _capped(self.search_floor, truncation_error)

    def gradient_slack(self, norm: float, noise: float, floor: float) -> float:
        """The `slack` of a search's gradient, given its norm and floor and the energy's noise."""
        is_blurred = noise <= self.hiding_noise or norm < floor < self.watched_floor
        return 0.0 if is_blurred else self.gradient_share * norm

    @property
    def size(self) -> int:
        """χD², the side of an enlarged corner."""
        return self.chi * self.bond**2

    def blocks_pay(self, engine: Engine) -> bool:
        """They take many small calls, which cost a compiler and a GPU far more than a CPU."""
        is_large = self.size**2 >= self.blocks_from * engine.batch_elements()
        return is_large and engine.differentiation == "tape"

    @property
    def least_seam_rank(self) -> int:
        """Where the search for a plaquette's rank starts. Open physical legs need more than χ."""
        return 2 * self.chi

    @property
    def starts_at_half_chi(self) -> bool:
        return self.size >= self.half_chi_from and self.chi // 2 >= self.least_half_chi

    @property
    def searches_roughly(self) -> bool:
        """Whether points take rough environments, a guess for the solve, and single precision."""
        return self.size >= self.rough_search_from and self.bond >= self.least_rough_bond

    @property
    def is_sizeable(self) -> bool:
        return self.size >= self.sizeable_from

    @property
    def is_loose(self) -> bool:
        """Whether the noise of the solves can decide the cut."""
        return self.residual > self.safe_cut

    def least_cut(self, asymmetry: float, norm: float) -> float:
        """What the solves' own error demands, from the measured ‖H − H†‖₂/J and ‖N‖₂."""
        floor = min(max(self.safe_cut, self.residual), 10 * self.residual)
        return max(self.cut_margins[self.is_loose] * asymmetry, floor * norm)

    def __str__(self) -> str:
        precision = "single precision allowed" if self.slack else "double precision"
        return f"{'loose' if self.is_loose else 'fine'} solves, {precision}"


STANDARD = Policy()


def _capped(rule: tuple[float, float], value: float) -> float:
    share, most = rule
    return min(share * value, most)


def for_job(state: IPEPS, chi: int) -> Policy:
    return replace(STANDARD, chi=chi, bond=bond_dimension(state))
