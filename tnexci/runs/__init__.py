"""Whole calculations from a run file: saved as they go, in parallel, and ending in one result."""
