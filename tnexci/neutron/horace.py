"""A run's modes in the form in which Horace and Takin call a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.model import Model
from tnexci.neutron.catalogues.base import Catalogue
from tnexci.neutron.catalogues.waves import WaveCatalogue
from tnexci.neutron.experiment import Experiment
from tnexci.neutron.geometry import real_array
from tnexci.waves.spectrum import spin_waves


def dispersion(
    catalogue: Catalogue,
    model: Model,
    experiment: Experiment | None,
    indices: tuple[Any, Any, Any],
    parameters: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """See `Result.dispersion`."""
    each = [real_array(index, name) for index, name in zip(indices, "hkl", strict=True)]
    try:
        points = np.stack(np.broadcast_arrays(*each), axis=-1)
    except ValueError:
        shapes = ", ".join(str(index.shape) for index in each)
        raise InputError(f"h, k and l must have one shape, not {shapes}") from None
    experiment = experiment or Experiment(length=None if model.crystal else 1.0)
    if model.crystal is None:
        if points[..., 2].any():
            raise InputError("a lattice has no c axis, so l must be 0; a crystal's model takes any")
        points = points[..., :2] @ model.lattice.reciprocal_vectors / experiment.length_on(None)
    if parameters is None or not (values := _named(model, parameters)):
        return experiment.branches(catalogue, points)
    if not isinstance(catalogue, WaveCatalogue):
        raise InputError("only spin waves take other parameters; a quantum model needs another run")
    return experiment.branches(spin_waves(model.with_parameters(**values), ["G"]), points)


def _named(model: Model, given: Any) -> Mapping[str, Any]:
    """The given parameters that differ from the model's, by name."""
    if not isinstance(given, Mapping):
        values = real_array(given, "parameters").ravel().tolist()
        if len(values) not in (0, len(model.parameters)):
            raise InputError(
                f"give a value for each of the model's parameters, in this order: "
                f"{', '.join(model.parameters) or 'it has none'}"
            )
        given = dict(zip(model.parameters, values, strict=False))
    return {name: value for name, value in given.items() if model.parameters.get(name) != value}
