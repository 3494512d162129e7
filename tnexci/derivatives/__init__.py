"""Derivatives of the contraction at its fixed point, at any momentum."""
