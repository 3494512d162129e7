"""Checks of the physics: whether a state suits its model, and a spectrum can be trusted."""
