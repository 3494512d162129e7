"""Crystals: their cells, symmetry, bonds and files."""
