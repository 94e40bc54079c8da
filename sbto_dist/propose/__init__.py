"""The source of the diffusion: guesses, and their repair into feasible starts."""
