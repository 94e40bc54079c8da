"""Sequential and Hamiltonian Monte Carlo, which correct the draws to the exact law."""
