"""Problems from MuJoCo models: MuJoCo's own engine, a step in JAX for the kernels, and kinematics."""
