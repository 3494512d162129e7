"""The spectra that a call was given, as one source of the poles at any momenta."""
