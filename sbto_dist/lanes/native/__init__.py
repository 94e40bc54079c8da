"""Compiles a whole JAX function, with its loops and its calls of kernels, to one native call that allocates nothing."""
