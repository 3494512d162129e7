"""From the matrices to energies: which columns to compute, and the small eigenproblem."""
