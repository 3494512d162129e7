"""Pairs of spins: which ones a user means, their couplings, and reading those back from a model."""
