"""What the bonds of a state carry, what its Hamiltonian needs of them, and whether D suffices."""
