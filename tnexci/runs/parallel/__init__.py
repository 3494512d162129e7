"""Sharing the momenta of a run among processes, executors and clusters."""
