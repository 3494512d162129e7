"""What tnexci raises and warns."""


class InputError(ValueError):
    """A state, model, file or argument that cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A contraction or solve that did not reach its tolerance."""


class PhysicsWarning(UserWarning):
    """A result that was computed as asked, but may not mean what it seems to."""
