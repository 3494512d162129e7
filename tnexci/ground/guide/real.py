"""Real tensors where they are as good, since their search and their spectra cost far less.

An order that keeps Sz or has C4v has those constraints to save time with. Others have only this.
"""

from dataclasses import replace

import numpy as np

from tnexci.ground.guide.routing import best_route
from tnexci.ground.guide.trial import Trials
from tnexci.ground.meanfield import MeanField
from tnexci.ground.start import prepare, suits_c4v
from tnexci.models.conservation import conserved_signs
from tnexci.system.state import IPEPS

_CLEARLY = 1e-4  # lower, in units of the largest coupling


def goes_real(trials: Trials, template: IPEPS, saved: IPEPS | None) -> bool:
    """Whether a search that is free to choose should be real, as judged at D = 2."""
    model, options = trials.model, trials.options
    is_free = options.dtype is None and options.start is None and not options.symmetry
    if not (is_free and options.grows) or options.compares_orders(model):
        return False
    if any(term.is_complex for site in model.factored(template) for term in site):
        return False
    if any(conserved_signs(template, model)) or suits_c4v(template, model):
        return False
    if saved is not None:  # it goes on as it began
        return not np.iscomplexobj(saved.site_tensors[0])
    # Real tensors reach the energy of a complex order too, by adding its conjugate to it.
    if MeanField(template, model).needs_complex():
        return False

    def energy(dtype: type) -> float:
        small = replace(trials, options=replace(options, D=2, dtype=dtype))
        start = prepare(model, small.options)
        last = best_route(small, start) or small.run(start)
        return np.nan if last is None else last.energy

    return energy(float) < energy(complex) + _CLEARLY
