"""One MuJoCo step in JAX, with contact in closed form."""
