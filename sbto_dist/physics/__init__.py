"""Problems from MuJoCo models: a step in JAX, with contact in closed form."""
