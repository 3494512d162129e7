"""The JSON states of peps-torch."""
