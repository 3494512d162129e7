"""Ground states, by minimising the energy with its gradient at the fixed point of the CTM."""
