"""Where plans start from: cheap guesses, a tree of particles, and the samplers' sources and draws."""
