"""Reaching the fixed point: the iteration, its gauges, and remedies for when it sticks."""
