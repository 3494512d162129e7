"""The two ways to find excitations. The sums, the symmetries and the solvers serve both."""

from collections.abc import Iterator

from tnexci.bonds.diagnosis import check_excitations, check_response
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.spectra.checks.accuracy import check_rpa, check_variational
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.rpa_block import RpaBlock
from tnexci.spectra.result.rpa import RpaSpectrum
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.solvers import eigenproblem, rpa
from tnexci.support.diagnostics import Diagnostic


class Method:
    """The default, which is variational: H·B = ω·N·B."""

    name = "variational"
    halves = 1  # the tensors that make up a mode
    spectrum: type[SolvedSpectrum] = SolvedSpectrum
    block: type[Block] = Block
    subspaces = staticmethod(eigenproblem.subspaces)

    def check(
        self, spectrum: SolvedSpectrum, env: FixedPoint, model: Model
    ) -> Iterator[Diagnostic]:
        yield from check_variational(spectrum, model.filling is not None)
        yield from check_excitations(env, model, spectrum.report.cut)


class Rpa(Method):
    """Linear response: K·Z = ω·Σ·Z, where Z holds a B at k and one at −k, coupled by M."""

    name = "rpa"
    halves = 2
    spectrum, block = RpaSpectrum, RpaBlock
    subspaces = staticmethod(rpa.subspaces)

    def check(
        self, spectrum: SolvedSpectrum, env: FixedPoint, model: Model
    ) -> Iterator[Diagnostic]:
        yield from check_rpa(spectrum)
        yield from check_excitations(env, model, spectrum.report.cut)
        yield from check_response(env, model)


METHODS = {method.name: method for method in (Method(), Rpa())}
