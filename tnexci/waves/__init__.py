"""Linear spin-wave theory: the best product of single spins, and its oscillations."""
