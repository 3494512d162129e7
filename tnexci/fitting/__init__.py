"""From measured data to couplings: spin waves first, then corrected by the quantum model."""
