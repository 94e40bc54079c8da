"""The local solver: a batched interior-point method, L-BFGS on a manifold, and feedback gains."""
