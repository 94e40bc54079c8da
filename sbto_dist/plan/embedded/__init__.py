"""A planner for a robot with no Python: one JAX function, compiled whole to an object file."""
