"""Plots against something that was varied: χ, the basis, the engine or a parameter."""
