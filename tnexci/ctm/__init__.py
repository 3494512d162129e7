"""The corner transfer matrix contraction of a state, and local observables."""
