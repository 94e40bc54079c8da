"""The adjoint Schrödinger bridge sampler, in flat space and on a manifold."""
